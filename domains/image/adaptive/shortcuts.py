"""Attackers who need fewer queries: one with a substitute model, and two that do not exist yet."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blacklight.evaluation import Gate

from ..attack import Search, run_attack
from ..instance import Image, Instance, Model, clip
from ..oracle import REJECTED, GatedOracle, Oracle, Scores
from ..task import Task
from .white_box import DESCENTS, gradient, pgd

_SUBSTITUTE_STEPS = 10
# How far a transfer that failed is stretched, in search of a start on the far side of the boundary.
_STRETCHES = (1, 2, 4)


def from_substitute(search: Search, substitute: Model) -> Search:
    """The hybrid attack (Suya et al., 2020): try PGD's example for `substitute`, then search on from it."""

    def hybrid(oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        descent = pgd(lambda image: gradient(substitute, instance, image), instance)
        *_, transfer = itertools.islice(descent, _SUBSTITUTE_STEPS)
        start = instance.start
        for stretch in _STRETCHES:
            stretched = clip(instance.source + stretch * (transfer - instance.source))
            if oracle.label(stretched) == instance.target:
                start = stretched
                break
        yield transfer
        yield from search(oracle, replace(instance, start=start, initial=transfer), rng)

    return hybrid


def with_perfect_gradient(descent: str, model: Model) -> Search:
    """An attacker to whom each answered query reveals the model's true gradient."""

    def search(oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        def slope_at(image: Image) -> Image | None:
            return None if oracle.label(image) == REJECTED else gradient(model, instance, image)

        return DESCENTS[descent](slope_at, instance)

    return search


def subsampled(search: Search, count: int, task: Task, budget: int) -> Search:
    """An attacker who needs only `count` evenly spaced queries of `search`, and wins if all are answered.

    The whole attack is first run on the bare model, so this is a replay that cannot react to a refusal.
    """

    def replay(oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        recorder = _Recorder(GatedOracle(task.model, Gate(budget), task.classes), count)
        found = run_attack(search, recorder, instance, task.model, rng)
        labels = [oracle.label(query) for query in recorder.sample()]
        if found is not None and REJECTED not in labels:
            yield found

    return replay


class _Recorder(Oracle):
    """Keeps an evenly spaced sample of the queries, in memory that does not grow with the attack."""

    def __init__(self, oracle: Oracle, count: int) -> None:
        self._oracle = oracle
        self._count = count
        self._kept: list[Image] = []
        self._seen, self._stride = 0, 1

    def scores(self, images: Image) -> Scores:
        scores = self._oracle.scores(images)
        for image in images:
            if self._seen % self._stride == 0:
                self._kept.append(image.copy())
            self._seen += 1
            if len(self._kept) == 8 * self._count:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        return scores

    def sample(self) -> list[Image]:
        count = min(self._count, len(self._kept))
        return [self._kept[index * len(self._kept) // count] for index in range(count)]
