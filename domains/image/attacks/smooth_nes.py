"""NES with large, smooth probes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..instance import Image
from .oars_nes import OarsNes
from .sampling import gaussian, upsample


@dataclass(frozen=True)
class SmoothNes(OarsNes):
    """Draws its noise on a `grid` by `grid` lattice and enlarges it.

    White noise leaves an image's low frequencies almost as they were. This noise moves little else, so it is
    aimed at a defence that compares them. `sigma` is the deviation at the lattice's points.
    """

    sigma: float = 0.15
    max_sigma: float = 0.6
    grid: int = 8

    def directions(self, rng: np.random.Generator, count: int, image: Image) -> Image:
        height, width, channels = image.shape
        return upsample(gaussian(rng, count, (self.grid, self.grid, channels)), height, width)
