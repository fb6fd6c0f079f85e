"""The sentence encoder by which the attacks judge that a text has kept its meaning."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .transformer import FrozenTransformer

_CLAUSE_END = re.compile(r"(?<=[.!?,;:])\s+")
_WHOLE_UP_TO = 20
_MAX_CACHED = 50_000


class ClauseEncoder:
    """Encodes a text as the mean of its clauses' embeddings, weighted by their length.

    An attack compares thousands of texts that differ in a word. This way each costs one clause and not
    a whole review. A text of up to 20 words, such as TextFooler's window, is encoded in one piece.
    """

    def __init__(self, transformer: FrozenTransformer) -> None:
        self._transformer = transformer
        self._vectors: dict[str, NDArray[np.float32]] = {}

    def __call__(self, texts: Sequence[str]) -> NDArray[np.float32]:
        """One unit vector per text."""
        if len(self._vectors) > _MAX_CACHED:
            self._vectors.clear()
        split = [_clauses(text) for text in texts]
        new = list(dict.fromkeys(part for parts in split for part in parts if part not in self._vectors))
        if new:
            vectors = _unit(self._transformer.layer_means(new)[:, -1])
            self._vectors.update(zip(new, vectors, strict=True))
        return _unit(np.array([self._combine(parts) for parts in split]))

    def _combine(self, clauses: list[str]) -> NDArray[np.float32]:
        lengths = np.array([clause.count(" ") + 1 for clause in clauses], dtype=np.float32)
        return lengths @ np.array([self._vectors[clause] for clause in clauses], dtype=np.float32)


def _clauses(text: str) -> list[str]:
    return [text] if text.count(" ") < _WHOLE_UP_TO else _CLAUSE_END.split(text)


def _unit(vectors: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), dtype=np.float32)
