"""SurFree (Maho, Furon and Le Merrer, CVPR 2021)."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..instance import Image, Instance, clip, length, unit
from ..oracle import Oracle
from .bisection import bisect
from .sampling import block_dct, transform

_BLOCK = 8


@dataclass(frozen=True)
class SurFree:
    """Walk along circles through the source and the current point, each in a new random plane.

    Every point of such a circle is nearer the source, so the attack looks for the widest angle that is still
    adversarial. A refusal counts as the wrong side. Simplified: no quadratic interpolation, and a new
    direction is orthogonal to the last `memory` ones, not the last 100.
    """

    max_angle: float = math.radians(30)
    min_angle: float = math.radians(0.5)
    decay: float = 0.98
    tries: int = 3
    refinements: int = 5
    memory: int = 10

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        image = self.to_boundary(oracle, instance, instance.start)
        yield image
        amplitudes, widest = self.amplitudes(instance.source), self.max_angle
        used: deque[Image] = deque(maxlen=self.memory)
        while True:
            direction = self.direction(amplitudes, [*used, unit(image - instance.source)], rng)
            used.append(direction)
            closer = self.search_circle(oracle, instance, image, direction, widest)
            if closer is None:
                widest = max(widest * self.decay, self.min_angle)
            else:
                image, widest = closer, min(widest / self.decay, self.max_angle)
                yield image

    def to_boundary(self, oracle: Oracle, instance: Instance, adversarial: Image) -> Image:
        return bisect(oracle, instance, adversarial, 1e-3)

    def amplitudes(self, source: Image) -> Image:
        """Weights for the lower half of each block's frequencies, which follow the source's own."""
        height, width, _ = source.shape
        spectrum = transform(source, block_dct(height, _BLOCK), block_dct(width, _BLOCK))
        low = np.add.outer(np.arange(height) % _BLOCK, np.arange(width) % _BLOCK) < _BLOCK
        # The floor lets the attack into blocks where the source is flat, such as MNIST's background.
        amplitudes: Image = np.tanh(np.abs(spectrum)).clip(min=0.02) * low[..., None]
        return amplitudes

    def direction(self, amplitudes: Image, avoid: Iterable[Image], rng: np.random.Generator) -> Image:
        height, width, _ = amplitudes.shape
        spectrum = amplitudes * rng.integers(-1, 2, amplitudes.shape, dtype=np.int8)
        direction = transform(spectrum, block_dct(height, _BLOCK).T, block_dct(width, _BLOCK).T)
        for other in avoid:
            direction -= np.vdot(direction, other) * other
        return unit(direction)

    def on_circle(self, instance: Instance, image: Image, direction: Image, angle: float) -> Image:
        offset = image - instance.source
        turned = math.cos(angle) * offset + math.sin(angle) * length(offset) * direction
        return clip(instance.source + math.cos(angle) * turned)

    def search_circle(
        self, oracle: Oracle, instance: Instance, image: Image, direction: Image, widest: float
    ) -> Image | None:
        """An adversarial point of the circle, or None when no angle tried gave one."""
        notch = widest / self.tries
        for angle in (sign * notch * count for count in range(self.tries, 0, -1) for sign in (1, -1)):
            best = self.on_circle(instance, image, direction, angle)
            if oracle.label(best) == instance.target:
                break
        else:
            return None
        beyond = angle + math.copysign(notch, angle)
        for _ in range(self.refinements):
            middle = (angle + beyond) / 2
            point = self.on_circle(instance, image, direction, middle)
            if oracle.label(point) == instance.target:
                angle, best = middle, point
            else:
                beyond = middle
        return best
