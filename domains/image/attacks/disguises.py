"""Changes that a classifier is trained to ignore, drawn anew for each probe."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..instance import Image
from .sampling import block_dct, gaussian, transform, upsample


def warp(
    images: Image, strength: float, rng: np.random.Generator, *, shift: float, angle: float, zoom: float
) -> Image:
    """Shifted, turned, zoomed and half of them mirrored, from the nearest pixels, with reflected edges."""
    count, height, width, _ = images.shape
    down, across, turn, scale = strength * rng.uniform(-1, 1, (4, count, 1, 1))
    points = np.arange(width) - (width - 1) / 2 + 1j * (np.arange(height)[:, None] - (height - 1) / 2)
    points = points * np.exp(zoom * scale + 1j * angle * turn)
    points = np.where(rng.random((count, 1, 1)) < 0.5, points, -points.conj())
    rows = _reflect(points.imag + (shift * down + 0.5) * height, height)
    columns = _reflect(points.real + (shift * across + 0.5) * width, width)
    places = (np.arange(count)[:, None, None] * height + rows) * width + columns
    warped: Image = images.reshape(count * height * width, -1).take(places, axis=0)
    return warped


def _reflect(positions: NDArray[np.float64], side: int) -> NDArray[np.intp]:
    folded = np.floor(positions).astype(np.intp) % (2 * side)
    reflected: NDArray[np.intp] = np.minimum(folded, 2 * side - 1 - folded)
    return reflected


def band_noise(image: Image, count: int, frequencies: int, rng: np.random.Generator) -> Image:
    """Noise with a deviation of 1, in the lowest `frequencies` half-cycles per image."""
    height, width, channels = image.shape
    down, across = (block_dct(side, side)[:frequencies].T for side in (height, width))
    noise = transform(gaussian(rng, count, (down.shape[1], across.shape[1], channels)), down, across)
    noise *= math.sqrt(height * width / (down.shape[1] * across.shape[1]))
    return noise


@dataclass(frozen=True)
class Tint:
    """Aimed at the appearance and at the model's early layers, which see colour and contrast.

    Each attribute is a deviation at strength 1.

    Attributes:
        saturation: Of the logarithm of the factor. So too `contrast`, and `balance` for each channel.
        cast: Of what is added to each channel.
        shading: Of a smooth field of colour.
    """

    saturation: float = 0.5
    contrast: float = 0.25
    balance: float = 0.1
    cast: float = 0.06
    shading: float = 0.07

    def __call__(self, images: Image, strength: float, rng: np.random.Generator) -> tuple[Image, Image]:
        """The tinted images, and a row of the draws behind each."""
        count, height, width, channels = images.shape
        shapes = [(1, 1, 1), (1, 1, 1), (1, 1, channels), (1, 1, channels), (3, 3, channels)]
        draws = [strength * gaussian(rng, count, shape) for shape in shapes]
        saturation, contrast, balance, cast, shading = draws
        grey, mean = images.mean(axis=3, keepdims=True), images.mean()
        tinted = grey + (images - grey) * np.exp(self.saturation * saturation)
        tinted = mean + (tinted - mean) * np.exp(self.contrast * contrast + self.balance * balance)
        tinted += self.cast * cast + self.shading * upsample(shading, height, width)
        return tinted, np.hstack([draw.reshape(count, -1) for draw in draws])
