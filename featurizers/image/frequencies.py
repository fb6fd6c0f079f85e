"""An image's coarse views: bands of its spatial frequencies, with their amplitudes flattened.

Taking the fourth root of each amplitude makes every frequency count about equally. Different photographs
then lie far apart, and noise must drown most frequencies, not a few, before a query looks new.

    view 0  brightness and colour, frequencies under 11   tolerates shifts and fine noise
    view 1  brightness, frequencies under 16              tolerates smooth and coloured noise
    view 2  brightness, the next 512 frequencies          still there when the two above are replaced

Frequencies are in half-cycles per image, so they do not depend on its size.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from blacklight.kernels import helper, kernel, reads, weighted_rows, writes

from . import appearance
from .arrays import Pixels

Floats = NDArray[np.float32]
U64 = np.uint64
_SIDE, _COLOUR_SIDE, _WIDTH = appearance.SIDE, 11, 512
# Rows of pixels are transformed this many at a time, so that they stay in the processor's cache.
_BAND = 32
# A longer side is averaged down first, which bounds the tables of cosines.
_LONGEST = 2048
_CLIPPED = 0.1
# Amplitudes under this many grey levels are rounding noise, and are not raised.
_FLOOR = np.float32(0.02)


def _places() -> NDArray[np.uint16]:
    """Where each value of each view is in the three spectra. The last place of all holds zero."""
    radii = np.hypot(*np.mgrid[:_SIDE, :_SIDE]).ravel()
    order = np.argsort(radii, kind="stable")[1:]
    low, middle = order[radii[order] < _COLOUR_SIDE], order[radii[order] < 16]
    views = [
        np.concatenate([low + plane * _SIDE**2 for plane in range(3)]),
        middle,
        order[len(middle) :][:_WIDTH],
    ]
    padded = [np.pad(view, (0, _WIDTH - len(view)), constant_values=3 * _SIDE**2 - 1) for view in views]
    return np.concatenate(padded).astype(np.uint16)


_PLACES = _places()


@functools.lru_cache(maxsize=16)
def _cosines(length: int) -> Floats:
    """The first terms of the DCT, one row per pixel. Frequencies that the image cannot hold are zero."""
    terms = np.cos(np.pi * np.outer(np.arange(length) + 0.5, np.arange(_SIDE)) / length) / length
    terms[:, length:] = 0
    return terms.astype(np.float32).ravel()


@helper
def _to_planes(
    line: Pixels, first: Pixels, channels: int, light: Floats, warm: Floats, green: Floats
) -> None:
    """Brightness and two colour differences, less the first pixel's: a flat image then has no view at all."""
    if channels == 1:
        for index in range(line.size):
            light[index] = (np.float32(line[index]) - np.float32(first[0])) * np.float32(3**0.5)
        return
    r0, g0, b0 = np.float32(first[0]), np.float32(first[1]), np.float32(first[2])
    for index in range(line.size // 3):
        r = np.float32(line[U64(3 * index)]) - r0
        g = np.float32(line[U64(3 * index + 1)]) - g0
        b = np.float32(line[U64(3 * index + 2)]) - b0
        light[index] = (r + g + b) * np.float32(3**-0.5)
        warm[index] = (r - b) * np.float32(2**-0.5)
        green[index] = (r - g - g + b) * np.float32(6**-0.5)


@helper
def _multiply(
    target: Floats,
    rows: int,
    source: Floats,
    width: int,
    count: int,
    weights: Floats,
    by_row: int,
    by_count: int,
) -> None:
    """Add to each row of `target` a weighted sum of `count` rows of `source`. Widths are multiples of 32."""
    for row in range(0, rows, 4):
        for at in range(0, width, 32):
            weighted_rows(
                target, row * width + at, source, at, width, count, weights, row * by_row, by_row, by_count
            )


@kernel(reads("uint8", 3), reads("float32"), reads("float32"), writes("float32", 2), writes("float32"))
def _views(pixels: Pixels, down: Floats, across: Floats, views: Floats, looks: Floats) -> bool:
    height, width, channels = pixels.shape
    values, padded = pixels.reshape(-1), -(-width // 32) * 32
    band = np.zeros((3, min(_BAND, height) * padded), np.float32)
    columns = np.zeros((3, _SIDE * padded), np.float32)
    spectra = np.zeros((3, _SIDE * _SIDE), np.float32)
    for top in range(0, height, _BAND):
        count = min(_BAND, height - top)
        run = count if width == padded else 1
        for row in range(0, count, run):
            line, at = values[(top + row) * width * channels :][: run * width * channels], row * padded
            _to_planes(line, values, channels, band[0, at:], band[1, at:], band[2, at:])
        for plane in range(channels):
            terms = _COLOUR_SIDE if plane else _SIDE
            _multiply(columns[plane], terms, band[plane], padded, count, down[top * _SIDE :], 1, _SIDE)
    for plane in range(channels):
        _multiply(
            spectra[plane], _COLOUR_SIDE if plane else _SIDE, across, _SIDE, width, columns[plane], padded, 1
        )

    spectrum, flat = spectra.reshape(-1), views.reshape(-1)
    for index in range(3 * _WIDTH):
        flat[index] = spectrum[_PLACES[index]]
    for index in range(3 * _WIDTH):
        amplitude = abs(flat[index]) + _FLOOR
        flat[index] *= np.sqrt(np.sqrt(amplitude)) / amplitude

    # The first pixel was taken off all others, and goes back into the means.
    black, first = np.zeros(3, np.uint8), np.zeros(3 + appearance.SCRATCH, np.float32)
    _to_planes(values[:channels], black, channels, first[0:], first[1:], first[2:])
    for plane in range(3):
        spectra[plane, 0] += first[plane]
    return appearance.describe(spectrum, first[3:], looks)


def views_of(pixels: Pixels) -> tuple[Floats, Floats | None]:
    """The coarse views, and the appearance if there is one."""
    height, width, channels = pixels.shape
    if height > _LONGEST or width > _LONGEST:
        image = Image.fromarray(pixels if channels == 3 else pixels[:, :, 0])
        pixels = np.atleast_3d(np.asarray(image.reduce((-(-width // _LONGEST), -(-height // _LONGEST)))))
    views, looks = np.empty((3, _WIDTH), np.float32), np.zeros(appearance.LENGTH, np.float32)
    down, across = _cosines(pixels.shape[0]), _cosines(pixels.shape[1])
    if _views(np.ascontiguousarray(pixels), down, across, views, looks):
        return views, looks
    # All mere noise looks alike, so it has no appearance. Noise that is clipped has been added to something.
    return views, looks if np.isin(pixels, (0, 255)).mean() > _CLIPPED else None
