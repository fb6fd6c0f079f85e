"""Ways of sending an attack's queries, each an oracle around another."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from blacklight.evaluation import Gate

from ..data import Dataset, to_floats
from ..instance import Image
from ..oracle import Oracle, Scores


class Disguising(Oracle):
    """Sends `disguise(query)`, and takes the answer for the query's own."""

    def __init__(self, oracle: Oracle, disguise: Callable[[Image], Image]) -> None:
        self._oracle = oracle
        self._disguise = disguise

    def scores(self, images: Image) -> Scores:
        return self._oracle.scores(np.stack([self._disguise(image) for image in images]))


class Diluting(Oracle):
    """Follows each query with `count` harmless ones, which are charged to the attacker's budget."""

    def __init__(self, oracle: Oracle, gate: Gate, count: int, filler: Iterator[Image]) -> None:
        self._oracle = oracle
        self._gate = gate
        self._count = count
        self._filler = filler

    def scores(self, images: Image) -> Scores:
        rows = []
        for image in images:
            rows.append(self._oracle.scores(image[None]))
            # Nobody reads the answers to these, so the model is not run.
            self._gate.admit(list(itertools.islice(self._filler, min(self._count, self._gate.remaining))))
        return np.concatenate(rows)


class Pausing(Oracle):
    """After a refusal, waits until the history has aged out and sends the query again."""

    def __init__(self, oracle: Oracle, gate: Gate) -> None:
        self._oracle = oracle
        self._gate = gate

    def scores(self, images: Image) -> Scores:
        return np.concatenate([self._insist(image[None]) for image in images])

    def _insist(self, query: Image) -> Scores:
        scores = self._oracle.scores(query)
        if np.isnan(scores[0, 0]):
            self._gate.pause()
            scores = self._oracle.scores(query)
        return scores


def harmless_images(traffic: Dataset, rng: np.random.Generator) -> Iterator[Image]:
    """Endless images like `traffic`, but mirrored and rolled so that none repeats another user's query."""
    height, width = traffic.images.shape[1:3]
    roll = (0, 0)
    while True:
        for index in rng.permutation(len(traffic)):
            yield to_floats(np.roll(traffic.images[index, :, ::-1], roll, axis=(0, 1)))
        roll = (int(rng.integers(height)), int(rng.integers(width)))
