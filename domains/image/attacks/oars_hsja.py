"""HopSkipJump that adapts to refusals (Feng et al., CCS 2023)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..instance import Image, Instance, length
from ..oracle import Oracle
from .hsja import HopSkipJump
from .oars import Following, Resending, Spread, decoy


@dataclass(frozen=True)
class OarsHopSkipJump(HopSkipJump):
    """Probes with the smallest noise, from `sigma` to `max_sigma` a value, that passes.

    The published attack ends a bisection at its first refusal. This one sends the point again under that
    noise, and so still finds the boundary of the model as the probes see it.
    """

    samples: int = 40
    sigma: float = 0.005
    max_sigma: float = 1.0

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        source, root = instance.source, math.sqrt(instance.source.size)

        def noise(count: int) -> Image:
            return root * self.directions(rng, count, source)

        spread, trial = Spread(self.sigma, self.max_sigma), decoy(source)
        spread.search(oracle, lambda sigma: trial + sigma * noise(1)[0])
        probing, insisting = Following(oracle, spread), Resending(oracle, spread, noise)
        image = self.to_boundary(insisting, instance, instance.start)
        yield image
        for iteration in itertools.count(1):
            count = min(int(self.samples * math.sqrt(iteration)), self.max_samples)
            radius = self.probe_scale * spread.size * root
            normal = self.normal(probing, instance, image, radius, count, rng)
            if normal is None:
                continue
            step = length(image - source) / math.sqrt(iteration)
            stepped = self.advance(insisting, instance, image, normal, step)
            if stepped is not None:
                image = self.to_boundary(insisting, instance, stepped)
                yield image

    def tolerance(self, image: Image) -> float:
        # Finer than this is lost in the noise, and would only add near-duplicates to the history.
        return 1 / 128
