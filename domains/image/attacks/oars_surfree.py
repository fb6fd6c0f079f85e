"""SurFree that adapts to refusals (Feng et al., CCS 2023)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..instance import Image, Instance, clip, unit
from ..oracle import Oracle
from .bisection import bisect
from .oars import Following, Spread, decoy
from .sampling import gaussian
from .surfree import SurFree

_MAX_NOISE = 0.3


@dataclass(frozen=True)
class OarsSurFree(SurFree):
    """Never turns by less than the smallest angle that passes, up to `steepest`.

    Each plane gets one try on either side and no refinement, whose points would be near-duplicates. After
    `patience` planes without progress, the walk starts again from a noisy copy of the starting image.
    """

    steepest: float = math.radians(80)
    decay: float = 0.98
    block: int | None = 8
    refinements: int = 0
    patience: int = 200

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        start = instance.start
        while True:
            yield from self._walk(oracle, instance, bisect(oracle, instance, start, 1 / 64), rng)
            noisy = clip(instance.start + rng.uniform(0, _MAX_NOISE) * gaussian(rng, 1, start.shape)[0])
            if oracle.label(noisy) == instance.target:
                start = noisy

    def _walk(
        self, oracle: Oracle, instance: Instance, image: Image, rng: np.random.Generator
    ) -> Iterator[Image]:
        yield image
        amplitudes = self.amplitudes(instance.source)

        def direction() -> Image:
            return self.direction(amplitudes, [unit(image - instance.source)], rng)

        spread, trial = (
            Spread(self.min_angle, self.steepest),
            replace(instance, source=decoy(instance.source)),
        )
        spread.search(oracle, lambda angle: self.on_circle(trial, decoy(image), decoy(direction()), angle))
        oracle, widest, failures = Following(oracle, spread), self.max_angle, 0
        while failures < self.patience:
            widest = max(widest, spread.size)
            closer = self.search_circle(oracle, instance, image, direction(), widest)
            if closer is None:
                widest, failures = widest * self.decay, failures + 1
            else:
                image, widest, failures = closer, min(widest / self.decay, self.max_angle), 0
                yield image
