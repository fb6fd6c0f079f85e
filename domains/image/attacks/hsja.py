"""HopSkipJump in the L2 norm (Chen, Jordan and Wainwright, S&P 2020)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..instance import Image, Instance, clip, length, unit
from ..oracle import REJECTED, Oracle
from .bisection import bisect
from .sampling import gaussian, normalise, stack_sizes

_MAX_HALVINGS = 20
_FIRST_RADIUS = 0.1


@dataclass(frozen=True)
class HopSkipJump:
    """Estimate the boundary's normal from the labels of small probes, step along it, and bisect back.

    Round t sends `samples` times sqrt(t) probes at `probe_scale` times the authors' radius. Refused probes
    are left out of the estimate, and a refused step is halved like one that crossed the boundary. The
    bisection stops at a millionth of the distance, which is as fine as float32 resolves.
    """

    samples: int = 100
    max_samples: int = 10_000
    probe_scale: float = 1.0

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        image = self.to_boundary(oracle, instance, instance.start)
        yield image
        radius = _FIRST_RADIUS
        for iteration in itertools.count(1):
            count = min(int(self.samples * math.sqrt(iteration)), self.max_samples)
            normal = self.normal(oracle, instance, image, self.probe_scale * radius, count, rng)
            step = length(image - instance.source) / math.sqrt(iteration)
            stepped = None if normal is None else self.advance(oracle, instance, image, normal, step)
            overshot = image if stepped is None else stepped
            radius = length(overshot - instance.source) * math.sqrt(image.size) * self.tolerance(image)
            if stepped is not None:
                image = self.to_boundary(oracle, instance, stepped)
                yield image

    def tolerance(self, image: Image) -> float:
        return max(math.pow(image.size, -1.5), 1e-6)

    def to_boundary(self, oracle: Oracle, instance: Instance, adversarial: Image) -> Image:
        return bisect(oracle, instance, adversarial, self.tolerance(adversarial))

    def directions(self, rng: np.random.Generator, count: int, image: Image) -> Image:
        """A stack of directions of length 1."""
        return normalise(gaussian(rng, count, image.shape))

    def normal(
        self,
        oracle: Oracle,
        instance: Instance,
        image: Image,
        radius: float,
        count: int,
        rng: np.random.Generator,
    ) -> Image | None:
        """The direction into the target class, or None when every probe was refused."""
        signed, total = np.zeros_like(image), np.zeros_like(image)
        votes = answers = 0
        for size in stack_sizes(count, image):
            probes = clip(image + radius * self.directions(rng, size, image))
            labels = oracle.labels(probes)
            answered = labels != REJECTED
            if not answered.any():
                continue
            offsets = probes[answered] - image
            signs = np.where(labels[answered] == instance.target, 1, -1).astype(np.float32)
            signed += np.tensordot(signs, offsets, axes=1)
            total += offsets.sum(axis=0)
            votes, answers = votes + int(signs.sum()), answers + len(signs)
        if not answers:
            return None
        # Subtracting the mean vote lowers the variance, but leaves nothing when the votes all agree.
        return unit(signed if abs(votes) == answers else signed - votes / answers * total)

    def advance(
        self, oracle: Oracle, instance: Instance, image: Image, direction: Image, step: float
    ) -> Image | None:
        """The longest of step, step/2, ... along `direction` that stays in the target class."""
        for halvings in range(_MAX_HALVINGS):
            stepped = clip(image + step / (1 << halvings) * direction)
            if oracle.label(stepped) == instance.target:
                return stepped
        return None
