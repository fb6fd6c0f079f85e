"""NES with limited queries (Ilyas, Engstrom, Athalye and Lin, ICML 2018)."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..instance import Image, Instance
from ..oracle import Oracle
from .sampling import gaussian


@dataclass(frozen=True)
class Nes:
    """Projected sign descent with momentum, on a gradient estimated from mirrored Gaussian probes.

    The step is halved whenever the loss has risen over `plateau` steps. A pair with a refused probe is left
    out of the estimate; with no pair left, the attack probes again with new noise.
    """

    sigma: float = 0.001
    samples: int = 50
    step: float = 0.01
    min_step: float = 5e-5
    momentum: float = 0.9
    plateau: int = 5

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        image = instance.source if instance.initial is None else instance.initial
        velocity, step = np.zeros_like(image), self.step
        recent: deque[float] = deque(maxlen=self.plateau)
        while True:
            estimate = self.gradient(oracle, image, instance.target, rng)
            if estimate is None:
                continue
            gradient, loss = estimate
            velocity = self.momentum * velocity + (1 - self.momentum) * gradient
            recent.append(loss)
            if len(recent) == self.plateau and recent[-1] > recent[0]:
                step = max(step / 2, self.min_step)
                recent.clear()
            image = instance.clamp(image - step * np.sign(velocity))
            yield image

    def directions(self, rng: np.random.Generator, count: int, image: Image) -> Image:
        return gaussian(rng, count, image.shape)

    def gradient(
        self, oracle: Oracle, image: Image, target: int, rng: np.random.Generator
    ) -> tuple[Image, float] | None:
        """The gradient of the loss and the mean loss, or None when no pair was answered."""
        noise = self.directions(rng, self.samples // 2, image)
        offsets = self.sigma * noise
        plus, minus = oracle.losses(np.concatenate([image + offsets, image - offsets]), target).reshape(2, -1)
        answered = ~np.isnan(plus - minus)
        if not answered.any():
            return None
        slopes = ((plus - minus)[answered] / (2 * self.sigma * answered.sum())).astype(np.float32)
        return np.tensordot(slopes, noise[answered], axes=1), float((plus + minus)[answered].mean() / 2)
