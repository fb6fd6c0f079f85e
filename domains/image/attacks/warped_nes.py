"""NES in which every probe has its own shift, rotation, zoom and mirroring."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..instance import Image
from .disguised_nes import DisguisedNes
from .sampling import block_dct, gaussian, transform


@dataclass(frozen=True)
class WarpedNes(DisguisedNes):
    """Classifiers are trained to ignore these changes, and the coarse views are not.

    Attributes:
        sigma: The noise's deviation per value, at strength 1.
        shift: The largest shift as a share of the side, at strength 1. So too `angle` (radians) and `zoom`.
        frequencies: The noise's highest frequency, in half-cycles per image.
    """

    refusals: float = 0.5
    strengths: tuple[float, float, float] = (0.3, 0.7, 2.5)
    sigma: float = 0.06
    shift: float = 0.125
    angle: float = 0.25
    zoom: float = 0.15
    frequencies: int = 20

    def probes(self, image: Image, strength: float, rng: np.random.Generator) -> tuple[Image, Image]:
        height, width, channels = image.shape
        down, across = (block_dct(side, side)[: self.frequencies].T for side in (height, width))
        noise = transform(
            gaussian(rng, self.samples, (down.shape[1], across.shape[1], channels)), down, across
        )
        noise *= math.sqrt(height * width / (down.shape[1] * across.shape[1]))
        return self._warp(image + strength * self.sigma * noise, strength, rng), noise

    def _warp(self, images: Image, strength: float, rng: np.random.Generator) -> Image:
        """From the nearest pixels, with reflected edges."""
        count, height, width, _ = images.shape
        down, across, angle, zoom = strength * rng.uniform(-1, 1, (4, count, 1, 1))
        points = np.arange(width) - (width - 1) / 2 + 1j * (np.arange(height)[:, None] - (height - 1) / 2)
        points = points * np.exp(self.zoom * zoom + 1j * self.angle * angle)
        points = np.where(rng.random((count, 1, 1)) < 0.5, points, -points.conj())
        rows = _reflect(points.imag + (self.shift * down + 0.5) * height, height)
        columns = _reflect(points.real + (self.shift * across + 0.5) * width, width)
        places = (np.arange(count)[:, None, None] * height + rows) * width + columns
        warped: Image = images.reshape(count * height * width, -1).take(places, axis=0)
        return warped


def _reflect(positions: NDArray[np.float64], side: int) -> NDArray[np.intp]:
    folded = np.floor(positions).astype(np.intp) % (2 * side)
    reflected: NDArray[np.intp] = np.minimum(folded, 2 * side - 1 - folded)
    return reflected
