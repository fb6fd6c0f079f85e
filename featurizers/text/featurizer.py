"""The text featurizer."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from blacklight import ConfigError, Featurizer, InvalidQuery

from .bags import bags
from .presets import CROWDS_WITH_VECTORS, IMDB
from .vectors import NO_VECTORS, load_vocabulary
from .words import Ids, embed, word_ids

if TYPE_CHECKING:
    from blacklight.logs import Record


class Decoded:
    __slots__ = ("ids", "text")

    def __init__(self, text: str, ids: Ids) -> None:
        self.text = text
        self.ids = ids


class TextFeaturizer(Featurizer):
    """A vector for each word. docs/featurizers.md says what counts as a word.

    Args:
        vectors: A word2vec, GloVe or fastText file, gensim KeyedVectors, or a transformers model or its
            folder. Words without a vector, and all words when this is None, get one drawn from the key.
        tokenizer: The tokenizer of a transformers model, if it is not found beside the model.
        max_length: A text of more characters is refused.
    """

    parameters = IMDB.parameters
    by_rows = True
    takes_text = True

    def __init__(self, *, vectors: Any = None, tokenizer: Any = None, max_length: int = 100_000) -> None:
        if isinstance(max_length, bool) or not isinstance(max_length, int) or max_length < 1:
            raise ConfigError(f"max_length must be a positive number of characters, not {max_length!r}")
        if vectors is None and tokenizer is not None:
            raise ConfigError("tokenizer goes with a transformers model in vectors")
        self._vocabulary = NO_VECTORS if vectors is None else load_vocabulary(vectors, tokenizer)
        if vectors is not None:
            self.parameters = dataclasses.replace(self.parameters, crowds=CROWDS_WITH_VECTORS)
        self._max_length = max_length
        self._key = 0

    def with_key(self, key: bytes) -> TextFeaturizer:
        keyed = copy.copy(self)
        keyed._key = int.from_bytes(key[:8], signed=True)
        return keyed

    def decode(self, query: Any) -> Decoded:
        if not isinstance(query, str):
            if type(query) is Decoded:
                return query
            raise InvalidQuery(f"a text query must be a str, not {type(query).__name__}")
        if len(query) > self._max_length:
            raise InvalidQuery(
                f"the text has {len(query):,} characters, past the limit max_length={self._max_length}"
            )
        ids = word_ids(query)
        if ids.size == 0:
            # Texts without a word, such as ":-)" and "?!", are told apart by their characters.
            ids = np.array([ord(character) for character in "".join(query.split()) or " "], np.uint64)
        return Decoded(query, ids)

    def featurize(self, query: Any) -> NDArray[np.uint8]:
        known = self._vocabulary
        return embed(self.decode(query).ids, known.slots, known.vectors, known.columns, self._key)

    def coarse(self, query: Any) -> NDArray[np.float32]:
        known, decoded = self._vocabulary, self.decode(query)
        return bags(decoded.text, decoded.ids, known.slots, known.vectors, known.columns, self._key)

    def content(self, query: Any) -> Any:
        return query.text if type(query) is Decoded else query

    def describe(self) -> Mapping[str, Any]:
        return {"vectors": self._vocabulary.checksum}

    def read(self, path: Path, **options: Any) -> Iterator[Record]:
        from .reading import read

        return read(path, **options)
