"""NES in which every probe has its own shift, rotation, zoom and mirroring."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..instance import Image
from .disguised_nes import DisguisedNes
from .disguises import band_noise, warp


@dataclass(frozen=True)
class WarpedNes(DisguisedNes):
    """Classifiers are trained to ignore these changes, and the coarse views are not.

    Attributes:
        sigma: The noise's deviation per value, at strength 1.
        shift: The largest shift as a share of the side, at strength 1. So too `angle` (radians) and `zoom`.
        frequencies: The noise's highest frequency, in half-cycles per image. A large image gets a quarter of
            its side.
    """

    refusals: float = 0.5
    strengths: tuple[float, float, float] = (0.3, 0.7, 2.5)
    sigma: float = 0.06
    shift: float = 0.125
    angle: float = 0.25
    zoom: float = 0.15
    frequencies: int = 20

    def probes(self, image: Image, strength: float, rng: np.random.Generator) -> tuple[Image, Image]:
        noise = band_noise(image, self.samples, max(self.frequencies, len(image) // 4), rng)
        noisy = image + strength * self.sigma * noise
        return warp(noisy, strength, rng, shift=self.shift, angle=self.angle, zoom=self.zoom), noise
