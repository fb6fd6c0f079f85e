"""Hides an attack's queries: the words of each are shuffled and buried in fresh padding."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from .oracle import Answer, Oracle

# Words of padding for each word of the text.
PADDING_FACTORS = (0, 1, 2, 4, 8)


def pad(text: str, factor: int, padding: Sequence[str], rng: np.random.Generator) -> str:
    drawn = rng.integers(len(padding), size=factor * len(text.split()))
    return " ".join([text, *(padding[index] for index in drawn.tolist())])


def disguise(text: str, factor: int, padding: Sequence[str], rng: np.random.Generator) -> str:
    words = pad(text, factor, padding, rng).split()
    return " ".join(words[index] for index in rng.permutation(len(words)).tolist())


class DisguisedOracle:
    """Asks in disguise, with more padding after each rejection.

    No probe shows the text's word order, which is saved for the result.
    """

    def __init__(self, oracle: Oracle, padding: Sequence[str], rng: np.random.Generator) -> None:
        self._oracle = oracle
        self._padding = padding
        self._rng = rng
        self._level = 0

    def ask(self, text: str) -> Answer | None:
        for _ in PADDING_FACTORS:
            query = disguise(text, PADDING_FACTORS[self._level], self._padding, self._rng)
            if answer := self._oracle.ask(query):
                return answer
            self._level = min(self._level + 1, len(PADDING_FACTORS) - 1)
        return None

    def deliver(self, candidates: Iterable[str]) -> str | None:
        """The first candidate that the guarded model misclassifies in its own word order."""
        for candidate in candidates:
            # A rejected delivery would give the order away, so it gets all the padding at once.
            answer = self._oracle.ask(pad(candidate, PADDING_FACTORS[-1], self._padding, self._rng))
            if answer is not None and answer.misclassified:
                return candidate
        return None
