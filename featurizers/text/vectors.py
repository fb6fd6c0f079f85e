"""Word vectors, from files, gensim or transformers."""

from __future__ import annotations

import gzip
import hashlib
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from blacklight import ConfigError, require_extra

from .truncation import load_tokenizer
from .words import Ids, index_words, word_ids

Table = tuple[Sequence[str], NDArray[Any]]
# Three standard deviations either way fill the scale of 0 to 255.
_LEVELS_PER_DEVIATION = 42.5


@dataclass(frozen=True, eq=False, repr=False)
class Vocabulary:
    """Vectors on the scale 0 to 255, in the form that `words.embed` takes.

    `ids` has the word of each row, and `spelt_out` says whether it is three or more letters, without a digit.
    """

    slots: Ids
    vectors: NDArray[np.uint8]
    columns: int
    checksum: str | None
    ids: Ids
    spelt_out: Sequence[bool]

    @property
    def matrix(self) -> NDArray[np.uint8]:
        return self.vectors[: len(self.ids) * self.columns].reshape(-1, self.columns)


NO_VECTORS = Vocabulary(np.zeros(2, np.uint64), np.zeros(8, np.uint8), 16, None, np.zeros(0, np.uint64), ())


def load_vocabulary(source: Any, tokenizer: Any) -> Vocabulary:
    words, matrix = _table(source, tokenizer)
    if not np.isfinite(matrix).all():
        raise ConfigError("the word vectors hold NaN or infinity")
    # Phrases and punctuation can never be looked up, since texts are split first.
    known = [(row, ids[0]) for row, ids in enumerate(map(word_ids, words[: len(matrix)])) if len(ids) == 1]
    if not known or matrix.shape[1] == 0:
        raise ConfigError("the word vectors hold no words")
    ids = np.array([word for _, word in known], np.uint64)
    centred = matrix[[row for row, _ in known]].astype(np.float64)
    centred -= centred.mean(axis=0)
    centred *= _LEVELS_PER_DEVIATION / (centred.std() or 1.0)
    levels = np.clip(np.rint(centred + 128), 0, 255).astype(np.uint8).ravel()
    checksum = hashlib.sha256(ids.tobytes() + levels.tobytes()).hexdigest()[:16]
    spelt_out = [len(words[row]) > 2 and words[row].isalpha() for row, _ in known]
    return Vocabulary(index_words(ids), np.pad(levels, (0, 8)), matrix.shape[1], checksum, ids, spelt_out)


def _table(source: Any, tokenizer: Any) -> Table:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_dir():
            return _from_file(path)
        try:
            source = require_extra("transformers", "transformers").AutoModel.from_pretrained(
                path, local_files_only=True
            )
        except (OSError, ValueError) as error:
            raise ConfigError(
                f"{path} is a folder, but no transformers model loads from it: {error}"
            ) from error
    source = getattr(source, "wv", source)
    if hasattr(source, "index_to_key"):
        return [str(word) for word in source.index_to_key], np.asarray(source.vectors)
    if hasattr(source, "tokenizer") and hasattr(source, "model"):
        source, tokenizer = source.model, tokenizer or source.tokenizer
    if hasattr(source, "get_input_embeddings") or (hasattr(source, "weight") and tokenizer is not None):
        return _from_transformers(source, tokenizer)
    raise ConfigError(
        f"vectors must be a file, gensim KeyedVectors or a transformers model, not a {type(source).__name__}"
    )


def _from_transformers(model: Any, tokenizer: Any) -> Table:
    """The tokens that are whole words. Others get a keyed vector, so a word is never spelt out in pieces."""
    tokenizer = load_tokenizer(model if tokenizer is None else tokenizer)
    embeddings = model.get_input_embeddings() if hasattr(model, "get_input_embeddings") else model
    matrix = embeddings.weight.detach().cpu().float().numpy()
    rows = {token: row for token, row in tokenizer.get_vocab().items() if row < len(matrix)}
    # Byte-level and SentencePiece vocabularies mark a word's start; WordPiece marks what is not one.
    marked = [token for token in rows if token[:1] in "Ġ▁"]
    if 10 * len(marked) > len(rows):
        words = {token[1:]: rows[token] for token in marked}
    else:
        words = {token: row for token, row in rows.items() if not token.startswith(("##", "[", "<"))}
    ordered = sorted(words, key=words.__getitem__)
    return ordered, matrix[[words[word] for word in ordered]]


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as stream:
        zipped = stream.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if zipped else path.open("rb")


def _from_file(path: Path) -> Table:
    try:
        with _open(path) as stream:
            first = stream.readline(1 << 20).removeprefix(b"\xef\xbb\xbf")
            header = first.split()
            if len(header) != 2 or not all(field.isdigit() for field in header):
                return _from_lines([first], stream, _count_numbers(first), None)
            second = stream.readline(1 << 20)
            if _count_numbers(second) >= int(header[1]):
                return _from_lines([second], stream, int(header[1]), int(header[0]))
        loader = require_extra("gensim.models", "vectors").KeyedVectors.load_word2vec_format
        vectors = loader(str(path.resolve()), binary=True, unicode_errors="replace")
        return [word or "" for word in vectors.index_to_key], vectors.vectors
    except ConfigError:
        raise
    except (OSError, EOFError, ValueError, MemoryError, zlib.error) as error:
        raise ConfigError(f"cannot read word vectors from {path}: {error}") from error


def _count_numbers(line: bytes) -> int:
    """How many numbers end a line, leaving one field for its token."""
    fields = line.split()[1:]
    for count, field in enumerate(reversed(fields)):
        try:
            float(field)
        except ValueError:
            return count
    return len(fields)


def _from_lines(read: list[bytes], stream: IO[bytes], columns: int, promised: int | None) -> Table:
    """The text formats. gensim's reader stops at a token with a space in it, which GloVe's files have."""
    if columns == 0:
        raise ValueError("it is not in word2vec, GloVe or fastText .vec format")
    words: list[str] = []
    rows: list[NDArray[np.float32]] = []
    for lines in (read, stream):
        for line in filter(bytes.strip, lines):
            fields = line.rsplit(None, columns)
            # A token that is itself white space leaves only the numbers.
            if len(fields) < columns + (not line[:1].isspace()):
                raise ValueError(f"vector {len(rows) + 1} has fewer than {columns} numbers")
            words.append(fields[0].decode(errors="replace") if len(fields) > columns else "")
            rows.append(np.array(fields[-columns:], np.float32))
    if promised is not None and len(rows) < promised:
        raise ValueError(f"it ends after {len(rows)} of {promised} vectors")
    return words, np.array(rows)
