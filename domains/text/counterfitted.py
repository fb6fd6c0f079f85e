"""Synonyms as neighbours among the counter-fitted word vectors of Mrksic et al. (2016)."""

from __future__ import annotations

import functools
import gzip
import json
import pickle
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from blacklight import ConfigError

Synonyms = Callable[[str], Sequence[str]]

# TextFooler's published limits.
_MAX_NEIGHBOURS = 50
_MIN_COSINE = 0.5


def read_neighbour_lists(path: Path) -> Synonyms:
    """From gzipped JSON Lines with the fields `word` and `neighbours`."""
    if not path.exists():
        raise ConfigError(
            f"{path} is missing from the data folder. Build it with blacklight data, name a folder of "
            "reviews alone with reviews= (--reviews), or take stand-ins with Resources(packaged=True) "
            "(--packaged)."
        )
    try:
        with gzip.open(path, "rt", encoding="utf-8") as file:
            rows = (json.loads(line) for line in file if line.strip())
            lists = {row["word"]: list(filter(str.isalpha, row["neighbours"])) for row in rows}
    except (OSError, EOFError, ValueError, KeyError, TypeError) as error:
        raise ConfigError(f"the synonyms could not be read from {path}: {error!r}") from error
    return lambda word: lists.get(word, ())


def read_vector_folder(folder: Path) -> Synonyms:
    """From the `paragramcf` folder that TextAttack downloads."""
    vectors = np.load(folder / "paragram.npy")
    nearest = np.load(folder / "nn.npy", mmap_mode="r")
    rows = read_word_rows(folder)
    words = {row: word for word, row in rows.items()}

    @functools.cache
    def synonyms(word: str) -> list[str]:
        if word not in rows:
            return []
        own, others = vectors[rows[word]], nearest[rows[word]][1 : _MAX_NEIGHBOURS + 1]
        lengths = np.linalg.norm(vectors[others], axis=1) * np.linalg.norm(own)
        close = others[vectors[others] @ own >= _MIN_COSINE * lengths]
        return [words[row] for row in close.tolist() if words.get(row, "").isalpha()]

    return synonyms


def read_word_rows(folder: Path) -> dict[str, int]:
    with (folder / "wordlist.pickle").open("rb") as file:
        try:
            return dict(_PlainDataUnpickler(file).load())
        except (pickle.UnpicklingError, EOFError) as error:
            raise ConfigError(f"the downloaded word list is damaged: {error}") from error


class _PlainDataUnpickler(pickle.Unpickler):
    """The word list is published only as a pickle. One that can name no class or function runs no code."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise ConfigError(f"the downloaded word list refers to {module}.{name}, so it was not loaded")
