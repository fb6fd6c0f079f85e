"""Square Attack in the L-infinity norm (Andriushchenko, Croce, Flammarion and Hein, ECCV 2020)."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..instance import Image, Instance, clip
from ..oracle import Oracle

# The paper's schedule for 10,000 queries: the share of pixels that change is halved after each of these.
_HALVINGS = (10, 50, 200, 500, 1000, 2000, 4000, 6000, 8000)
_MAX_DRAWS = 10


def scheduled_share(initial: float, iteration: int) -> float:
    return initial / (1 << bisect.bisect_left(_HALVINGS, iteration))


@dataclass(frozen=True)
class Square:
    """Random search: start from vertical stripes, recolour one square at a time, keep what lowers the loss.

    A refused proposal is dropped like one that did not help. The schedule is not rescaled to the query cap.
    """

    share: float = 0.05

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        image = self.stripes(instance, rng) if instance.initial is None else instance.initial
        best = float(np.nan_to_num(oracle.loss(image, instance.target), nan=math.inf))
        yield image
        for iteration in itertools.count():
            proposal = self.propose(instance, image, self.side(image, iteration), rng)
            loss = oracle.loss(proposal, instance.target)
            if loss < best:
                image, best = proposal, loss
                yield image

    def stripes(self, instance: Instance, rng: np.random.Generator) -> Image:
        signs = rng.choice((-1, 1), instance.source.shape[1:])
        return clip(instance.source + instance.epsilon * signs)

    def side(self, image: Image, iteration: int) -> int:
        height, width, _ = image.shape
        side = round(math.sqrt(scheduled_share(self.share, iteration) * height * width))
        return max(1, min(side, height, width))

    def propose(self, instance: Instance, image: Image, side: int, rng: np.random.Generator) -> Image:
        """`image` with one random square moved to another corner of the budget."""
        height, width, channels = image.shape
        top, left = rng.integers(height - side + 1), rng.integers(width - side + 1)
        window = np.s_[top : top + side, left : left + side]
        proposal = image.copy()
        for _ in range(_MAX_DRAWS):
            shift = np.where(rng.random(channels) < 0.5, -instance.epsilon, instance.epsilon)
            proposal[window] = clip(instance.source[window] + shift)
            if (proposal[window] != image[window]).any():
                break
        return proposal
