"""Padding for the adaptive attacks: real words to which a model of film reviews should be indifferent."""

from __future__ import annotations

import gzip
import re
from collections.abc import Iterable
from pathlib import Path

from blacklight import ConfigError

from .reviews import training_reviews


def unused_in_reviews(words: Iterable[str]) -> list[str]:
    used: set[str] = set()
    for review in training_reviews():
        used.update(re.findall("[a-z]+", review.text.lower()))
    unused = sorted(word for word in set(words) - used if re.fullmatch("[a-z]{4,}", word))
    if not unused:
        raise ConfigError("the word list holds no word that could serve as padding")
    return unused


def find_glove(folder: Path) -> Path | None:
    return min(folder.glob("glove*.txt.gz"), default=None)


def words_with_vectors(path: Path) -> list[str]:
    """The words of a gzipped word2vec text file."""
    with gzip.open(path, "rt", encoding="utf-8", errors="replace") as file:
        return [line.partition(" ")[0] for line in file]
