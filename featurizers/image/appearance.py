"""An image's appearance: statistics of colour and texture that a shift, a turn or a mirror leaves alone.

    layout    the mean colour, and how it changes from top to bottom and from the middle outwards
    texture   in seven bands of frequency: the brightness's strength in all and in three directions
    tint      in the four lowest: the colours' strength, and how they go with the brightness and each other
    colours   how far the pixels of an 8x8 thumbnail lie beyond each of 16 planes through colour space

They are read off the spectra that the coarse views are made of, after those are brought to one exposure.
Otherwise all dark images would look alike.
"""

from __future__ import annotations

import hashlib

import numpy as np
from numpy.typing import NDArray

from blacklight.kernels import helper

Floats = NDArray[np.float32]
F32 = np.float32
SIDE = 32
_BAND_ENDS = (2.5, 4.5, 7.5, 10.9, 16, 23, 45)
_BANDS, _COLOUR_BANDS, _DIRECTIONS = len(_BAND_ENDS), 4, 3
_LAYOUT = np.array([0, SIDE, 2 * SIDE, 3 * SIDE, 2, SIDE + 2])
_THUMB, _PLANES = 8, 16
LENGTH = 3 * len(_LAYOUT) + _BANDS * (1 + _DIRECTIONS) + 5 * _COLOUR_BANDS + _PLANES
# Energies under this, in squared grey levels, are rounding noise.
_FLOOR = F32(0.006)
# In mere noise, all bands have the same energy to within this factor.
_LEVEL = 3.5
_EXPOSURE, _DARKEST = F32(200), F32(5)


def _sectors() -> tuple[NDArray[np.uint16], NDArray[np.int64]]:
    """The places of a spectrum by band and then direction, and where each such sector begins."""
    down, across = (axis.ravel()[1:] for axis in np.mgrid[:SIDE, :SIDE])
    bands = np.searchsorted(_BAND_ENDS, np.hypot(down, across))
    sectors = bands * _DIRECTIONS + np.searchsorted((0.35, 1.22), np.arctan2(down, across))
    order = np.argsort(sectors, kind="stable")
    return (order + 1).astype(np.uint16), np.searchsorted(sectors[order], range(_BANDS * _DIRECTIONS + 1))


def _planes() -> Floats:
    """Three rows of weights, for brightness and two colours, and one of offsets. Any fixed draw will do."""
    draws = np.frombuffer(hashlib.shake_256(b"appearance").digest(16 * _PLANES), np.uint8)
    bell = (draws.reshape(4, _PLANES, 4).sum(axis=2, dtype=np.float64) - 510) / 148
    # Colours vary much less than brightness does.
    weights = bell[:3] / np.linalg.norm(bell[:3], axis=0) * [[1], [3], [6]] / 255
    return np.vstack([weights, 0.3 * bell[3] - _EXPOSURE * weights[0]]).astype(F32).ravel()


_ORDER, _STARTS = _sectors()
_WEIGHTS = _planes()
_INVERSE = np.cos(np.pi * np.outer(range(_THUMB), np.arange(_THUMB) + 0.5) / _THUMB)
_INVERSE = (_INVERSE * np.minimum(np.arange(1, _THUMB + 1), 2)[:, None]).astype(F32).ravel()
SCRATCH = 4 * _THUMB**2


@helper
def _texture(spectra: Floats, out: Floats) -> None:
    for band in range(_BANDS):
        energy = F32(0)
        for direction in range(_DIRECTIONS):
            first, end = _STARTS[band * _DIRECTIONS + direction], _STARTS[band * _DIRECTIONS + direction + 1]
            strength, squares = F32(0), F32(0)
            for index in range(first, end):
                value = spectra[_ORDER[np.uint64(index)]]
                strength += abs(value)
                squares += value * value
            out[4 * band + 1 + direction] = np.sqrt(strength / F32(end - first))
            energy += squares
        count = _STARTS[(band + 1) * _DIRECTIONS] - _STARTS[band * _DIRECTIONS]
        out[4 * band] = np.sqrt(np.sqrt(energy / F32(count) + _FLOOR))


@helper
def _tint(spectra: Floats, out: Floats) -> None:
    for band in range(_COLOUR_BANDS):
        first, end = _STARTS[band * _DIRECTIONS], _STARTS[(band + 1) * _DIRECTIONS]
        light = warm = green = _FLOOR * F32(end - first)
        light_warm = light_green = warm_green = F32(0)
        for index in range(first, end):
            place = np.uint64(_ORDER[np.uint64(index)])
            a, b, c = (
                spectra[place],
                spectra[place + np.uint64(SIDE**2)],
                spectra[place + np.uint64(2 * SIDE**2)],
            )
            light, warm, green = light + a * a, warm + b * b, green + c * c
            light_warm, light_green, warm_green = light_warm + a * b, light_green + a * c, warm_green + b * c
        out[5 * band] = np.sqrt(np.sqrt(warm / F32(end - first)))
        out[5 * band + 1] = np.sqrt(np.sqrt(green / F32(end - first)))
        out[5 * band + 2] = light_warm / np.sqrt(light * warm)
        out[5 * band + 3] = light_green / np.sqrt(light * green)
        out[5 * band + 4] = warm_green / np.sqrt(warm * green)


@helper
def _colours(spectra: Floats, scratch: Floats, out: Floats) -> None:
    """`scratch` and `out` are zeros."""
    half = scratch[3 * _THUMB**2 :]
    for plane in range(3):
        for index in range(_THUMB**2):
            half[index] = 0
        for row in range(_THUMB):
            for term in range(_THUMB):
                weight = spectra[plane * SIDE**2 + row * SIDE + term]
                for column in range(_THUMB):
                    half[row * _THUMB + column] += weight * _INVERSE[term * _THUMB + column]
        thumb = scratch[plane * _THUMB**2 :]
        for row in range(_THUMB):
            for term in range(_THUMB):
                weight = _INVERSE[term * _THUMB + row]
                for column in range(_THUMB):
                    thumb[row * _THUMB + column] += weight * half[term * _THUMB + column]
    for pixel in range(_THUMB**2):
        a, b, c = scratch[pixel], scratch[pixel + _THUMB**2], scratch[pixel + 2 * _THUMB**2]
        for plane in range(_PLANES):
            beyond = a * _WEIGHTS[plane] + b * _WEIGHTS[plane + _PLANES] + c * _WEIGHTS[plane + 2 * _PLANES]
            out[plane] += max(beyond + _WEIGHTS[plane + 3 * _PLANES], F32(0))
    for plane in range(_PLANES):
        out[plane] = np.sqrt(out[plane])


@helper
def describe(spectra: Floats, scratch: Floats, out: Floats) -> bool:
    """Write the appearance of three spectra, one after another. `scratch` and `out` are zeros.

    The spectra are changed. False if the brightness is as level as that of mere noise.
    """
    energy = F32(0)
    for plane in range(3):
        energy += spectra[plane * SIDE**2] ** 2
    for index in range(_STARTS[2 * _DIRECTIONS]):
        energy += F32(3) * spectra[_ORDER[index]] ** 2
    gain = _EXPOSURE / (np.sqrt(energy) + _DARKEST)
    for index in range(3 * SIDE**2):
        spectra[index] *= gain
    for plane in range(3):
        for index in range(len(_LAYOUT)):
            out[plane * len(_LAYOUT) + index] = spectra[plane * SIDE**2 + _LAYOUT[index]]
    rest = out[3 * len(_LAYOUT) :]
    _texture(spectra, rest)
    _tint(spectra, rest[_BANDS * (1 + _DIRECTIONS) :])
    _colours(spectra, scratch, rest[_BANDS * (1 + _DIRECTIONS) + 5 * _COLOUR_BANDS :])
    # A band's strength is the fourth root of its energy. The lowest two have few terms, and so vary more.
    is_level = True
    for band in range(5):
        ratio = (rest[4 * band] / rest[4 * 5]) ** 4
        is_level &= ratio < _LEVEL * (2 if band < 2 else 1) and (band < 2 or ratio > 1 / _LEVEL)
    return not is_level
