"""Sparse-RS for patches (Croce, Andriushchenko, Singh, Flammarion and Hein, AAAI 2022)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..instance import Image, Instance
from ..oracle import Oracle
from .square import scheduled_share

_OPENING_SQUARES = 100
_SCHEDULE = 10_000


@dataclass(frozen=True)
class SparseRs:
    """Random search over a square patch: repaint part of it in a pure colour or, now and then, move it.

    Repainted squares and moves both get smaller with time. A refused proposal is dropped. This is the patch
    for one image, not the universal one, and it has no closing phase of single-channel changes.
    """

    share: float = 0.4
    move_every: int = 10

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        height, width, channels = instance.source.shape
        side = max(1, min(int(math.sqrt(instance.epsilon * height * width)), height, width))
        room = np.array([height - side, width - side])
        patch, place = np.zeros((side, side, channels), dtype=np.float32), rng.integers(room + 1)
        for _ in range(_OPENING_SQUARES):
            patch = _repainted(patch, int(rng.integers(1, side // 2 + 2)), rng)
        best = math.inf
        for iteration in itertools.count():
            new_patch, new_place = patch, place
            if iteration % self.move_every == 1:
                reach = max(1, round(0.75 * max(height, width) * (1 - iteration / _SCHEDULE)))
                new_place = (place + rng.integers(-reach, reach + 1, 2)).clip(0, room)
            if np.array_equal(new_place, place):
                square = round(side * math.sqrt(scheduled_share(self.share, iteration)))
                new_patch = _repainted(patch, max(square, 1), rng)
            image, (top, left) = instance.source.copy(), new_place
            image[top : top + side, left : left + side] = new_patch
            loss = oracle.loss(image, instance.target)
            if loss < best:
                patch, place, best = new_patch, new_place, loss
                yield image


def _repainted(patch: Image, side: int, rng: np.random.Generator) -> Image:
    room = len(patch) - side + 1
    top, left = rng.integers(room), rng.integers(room)
    painted = patch.copy()
    square = painted[top : top + side, left : left + side]
    colour = rng.random(patch.shape[2]) < 0.5
    square[:] = ~colour if (square == colour).all() else colour
    return painted
