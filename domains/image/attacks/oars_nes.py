"""NES that adapts to refusals (Feng et al., CCS 2023)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..instance import Image, Instance
from ..oracle import Oracle
from .nes import Nes
from .oars import Following, Spread, decoy


@dataclass(frozen=True)
class OarsNes(Nes):
    """Probes with the smallest noise, from `sigma` to `max_sigma`, that passes.

    Only probes are sent, never the point that they surround, so the step needs no search of its own. A probe
    whose mirror image was refused still counts.
    """

    sigma: float = 0.002
    max_sigma: float = 1.0
    samples: int = 20
    step: float = 0.005
    momentum: float = 0.8

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        image = instance.source if instance.initial is None else instance.initial
        velocity = np.zeros_like(image)
        spread, trial = Spread(self.sigma, self.max_sigma), decoy(image)
        spread.search(oracle, lambda sigma: trial + sigma * self.directions(rng, 1, trial)[0])
        oracle = Following(oracle, spread)
        while True:
            half = self.directions(rng, self.samples // 2, image)
            noise = np.concatenate([half, -half])
            losses = oracle.losses(image + spread.size * noise, instance.target)
            answered = ~np.isnan(losses)
            if answered.sum() < 2:
                continue
            excess = (losses[answered] - losses[answered].mean()).astype(np.float32)
            gradient = np.tensordot(excess, noise[answered], axes=1)
            velocity = self.momentum * velocity + (1 - self.momentum) * gradient
            image = instance.clamp(image - self.step * np.sign(velocity))
            yield image
