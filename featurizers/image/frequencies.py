"""An image's coarse views: its low spatial frequencies, with their amplitudes flattened.

Taking the fourth root of each amplitude makes every frequency count about equally. Different photographs
then lie far apart, and noise must drown most frequencies, not a few, before a query looks new.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

from blacklight.kernels.jit import kernel, reads
from blacklight.kernels.lanes import add_scaled

from .arrays import Pixels

Floats = NDArray[np.float32]
# View 0 holds brightness and colour up to the first frequency, in half-cycles per image. It tolerates
# shifts and fine noise. View 1 holds brightness up to the second, which smooth or coloured noise leaves.
_COLOUR, _SIDE = 11, 16
_WIDTH = 320
# Amplitudes under this many grey levels are rounding noise, and are not raised.
_FLOOR = np.float32(0.02)

_RADII = np.hypot(*np.mgrid[:_SIDE, :_SIDE]).ravel()
_ORDER = np.argsort(_RADII, kind="stable")[1 : np.count_nonzero(_RADII < _SIDE)]
_IN_COLOUR = int(np.count_nonzero(_RADII < _COLOUR)) - 1


@functools.lru_cache(maxsize=16)
def _cosines(length: int) -> Floats:
    """The first terms of the DCT, one row per pixel. Frequencies that the image cannot hold are zero."""
    terms = np.cos(np.pi * np.outer(np.arange(length) + 0.5, np.arange(_SIDE)) / length) / length
    terms[:, length:] = 0
    return terms.astype(np.float32)


@kernel(reads("uint8", 3), reads("float32", 2), reads("float32", 2), fastmath={"contract", "arcp", "afn"})
def _views(pixels: Pixels, down: Floats, across: Floats) -> Floats:
    height, width, channels = pixels.shape
    lines = pixels.reshape(height, width * channels)
    # Without the first pixel's colour, a flat image gives exact zeros, and so has no view.
    first = np.empty(width * channels, np.float32)
    for column in range(width):
        for channel in range(channels):
            first[column * channels + channel] = pixels[0, 0, channel]
    columns = np.zeros((_SIDE, width * channels), np.float32)
    band = np.zeros((4, width * channels), np.float32)
    a, b, c, d = band[0], band[1], band[2], band[3]
    for top in range(0, height, 4):
        for row in range(4):
            if top + row < height:
                for index in range(first.size):
                    band[row, index] = np.float32(lines[top + row, index]) - first[index]
            else:
                band[row] = 0
        second, third, fourth = min(top + 1, height - 1), min(top + 2, height - 1), min(top + 3, height - 1)
        for term in range(_SIDE):
            wa, wb, wc, wd = down[top, term], down[second, term], down[third, term], down[fourth, term]
            for index in range(first.size):
                columns[term, index] += wa * a[index] + wb * b[index] + wc * c[index] + wd * d[index]

    spectrum = np.zeros((3, _SIDE * _SIDE), np.float32)
    for channel in range(channels):
        for column in range(width):
            for term in range(_SIDE):
                value = columns[term, column * channels + channel]
                add_scaled(spectrum, (channel * _SIDE + term) * _SIDE, across, column * _SIDE, value)

    views = np.zeros((2, _WIDTH), np.float32)
    colour, brightness = views[0], views[1]
    for index in range(_ORDER.size):
        red = spectrum[0, _ORDER[index]]
        green, blue = (
            (spectrum[1, _ORDER[index]], spectrum[2, _ORDER[index]]) if channels == 3 else (red, red)
        )
        brightness[index] = (red + green + blue) * np.float32(3**-0.5)
        if index < _IN_COLOUR:
            colour[index] = brightness[index]
            colour[_IN_COLOUR + index] = (red - blue) * np.float32(2**-0.5)
            colour[2 * _IN_COLOUR + index] = (red - green - green + blue) * np.float32(6**-0.5)
    flat = views.reshape(-1)
    for index in range(flat.size):
        amplitude = abs(flat[index]) + _FLOOR
        flat[index] *= np.sqrt(np.sqrt(amplitude)) / amplitude
    return views


def low_frequencies(pixels: Pixels) -> Floats:
    return _views(np.ascontiguousarray(pixels), _cosines(pixels.shape[0]), _cosines(pixels.shape[1]))
