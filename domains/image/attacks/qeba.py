"""QEBA-S (Li, Xu, Zhang, Yang and Li, CVPR 2020)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..instance import Image
from .hsja import HopSkipJump
from .sampling import gaussian, normalise, reduced, upsample


@dataclass(frozen=True)
class Qeba(HopSkipJump):
    """HopSkipJump with probes drawn at a low resolution and enlarged.

    This is the spatial variant; the DCT and PCA ones are left out. Each side is reduced by `reduction`, as
    in the paper, but not below `min_side`, so that small images keep a useful subspace. Every round has the
    same number of probes, at `gamma` times the distance to the source.
    """

    max_samples: int = 100
    reduction: int = 4
    min_side: int = 16
    gamma: float = 0.01

    def tolerance(self, image: Image) -> float:
        return self.gamma / math.sqrt(image.size)

    def directions(self, rng: np.random.Generator, count: int, image: Image) -> Image:
        height, width, channels = image.shape
        small = [reduced(side, self.reduction, self.min_side) for side in (height, width)]
        return normalise(upsample(gaussian(rng, count, (*small, channels)), height, width))
