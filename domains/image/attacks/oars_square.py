"""Square Attack that adapts to refusals (Feng et al., CCS 2023)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..instance import Image, Instance
from ..oracle import Oracle
from .oars import Following, Spread, decoy
from .square import Square

# Squares that add up to this many times the image leave almost nothing of the last proposal.
_MAX_AREA = 3.0


@dataclass(frozen=True)
class OarsSquare(Square):
    """Recolours as many squares at once as it takes to pass.

    The published attack searches for their number and their side in turn. Here one search finds the area to
    cover: with squares of the scheduled side, or with larger ones if that would take over `max_squares`.
    """

    max_squares: int = 32

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        spread = Spread(self.share / 16, _MAX_AREA)
        trial = replace(instance, source=decoy(instance.source))
        striped = self.stripes(trial, rng)
        spread.search(oracle, lambda area: self._cover(trial, striped, area, self.side(striped, 0), rng))
        oracle = Following(oracle, spread)
        image = self.stripes(instance, rng) if instance.initial is None else instance.initial
        proposal, best = image, math.inf
        for iteration in itertools.count():
            loss = oracle.loss(proposal, instance.target)
            if loss < best:
                image, best = proposal, loss
                yield image
            proposal = self._cover(instance, image, spread.size, self.side(image, iteration), rng)

    def _cover(
        self, instance: Instance, image: Image, area: float, side: int, rng: np.random.Generator
    ) -> Image:
        height, width, _ = image.shape
        pixels = area * height * width
        side = min(max(side, math.ceil(math.sqrt(pixels / self.max_squares))), height, width)
        for _ in range(max(1, round(pixels / side**2))):
            image = self.propose(instance, image, side, rng)
        return image
