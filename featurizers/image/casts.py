"""Numbers of any type and scale as bytes, in each way that a pipeline might cast them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blacklight import InvalidQuery
from blacklight.kernels import kernel, reads, writes

from .arrays import BAND_PIXELS, Pixels, bands
from .pipeline import Pipeline

Bounds = tuple[float, float]
# How far floats may lie outside `bounds`, in grey levels. Unclipped probes stay within both limits, and
# images on another scale pass at least one.
_WORST_OVERSHOOT = 255.0
_MEAN_OVERSHOOT = 12.75
# What `_scale` met, as bits.
_FAR, _ABOVE_ONE, _WRAPS = 1, 2, 4


class Cast(NamedTuple):
    pixels: Pixels
    clipped: bool = False


def casts(array: NDArray[Any], pipeline: Pipeline, from_file: bool = False) -> Iterator[Cast]:
    """The likeliest first. Each is made when it is asked for, since it is as large as the image."""
    if array.dtype.kind == "f":
        return _of_floats(array, pipeline)
    if array.dtype.kind == "b":
        return iter([Cast(array.astype(np.uint8) * np.uint8(255))])
    if array.dtype == np.uint8 and not rescales_bytes(pipeline.bounds):
        return iter([Cast(array)])
    return _of_integers(array, pipeline, from_file)


def rescales_bytes(bounds: Bounds) -> bool:
    """Whether `bounds` is a scale of few levels, such as 0 to 16, on which even uint8 may be."""
    return bounds[0] >= 0 and 1 < bounds[1] < 255


def _of_floats(array: NDArray[Any], pipeline: Pipeline) -> Iterator[Cast]:
    pixels, wraps = _scaled(array, pipeline.bounds)
    if not wraps or pipeline.cast != "wrap":
        yield Cast(pixels)
    if wraps and pipeline.cast in (None, "wrap"):
        low, high = pipeline.bounds
        factor = np.float64(255 / (high - low))
        yield Cast(_by_bands(array, lambda band: ((band - low) * factor).astype(np.int32)))


def _of_integers(array: NDArray[Any], pipeline: Pipeline, from_file: bool) -> Iterator[Cast]:
    (low, high), cast = pipeline.bounds, pipeline.cast
    least, most = int(array.min()), int(array.max())
    fits, is_bytes = low <= least and most <= high, least >= 0 and most <= 255
    sixteen_bits = from_file or (array.dtype.kind == "u" and array.itemsize == 2)
    if cast in ("clip", "wrap") and not is_bytes:
        yield _clipped(array) if cast == "clip" else Cast(array.astype(np.uint8))
    elif fits and (high > 1 or not is_bytes):
        yield Cast(_scaled(array, (low, high))[0])
    elif is_bytes:
        yield Cast(array.astype(np.uint8) * np.uint8(255 if most == 1 == high else 1))
    elif sixteen_bits and high <= 255 and most > 255:
        yield Cast(_scaled(array, (0, _white(array, most)))[0])
        if cast is None:
            yield _clipped(array)
            yield Cast(array.astype(np.uint8))
    else:
        raise InvalidQuery(
            "the image's integers lie outside 0 to 255, and outside bounds: give the featurizer the bounds "
            "of your scale, or say with cast whether the model clips or wraps them"
        )


def _white(array: NDArray[Any], most: int) -> int:
    """Sensors of 10 and 12 bits fill 16-bit files, in which all their pictures would be alike and black."""
    if most >= 4096 or not any((array[rows] % 257).any() for rows in bands(*array.shape[:2])):
        return 65535
    return 1023 if most < 1024 else 4095


def _clipped(array: NDArray[Any]) -> Cast:
    return Cast(_by_bands(array, lambda band: band.clip(0, 255)), clipped=True)


def _by_bands(array: NDArray[Any], work: Callable[[NDArray[Any]], NDArray[Any]]) -> Pixels:
    """`work` gives integers, of which the low bytes are kept."""
    out = np.empty(array.shape, np.uint8)
    for rows in bands(*array.shape[:2]):
        out[rows] = work(array[rows])
    return out


@kernel(reads("float32"), "float32", "float32", writes("uint8"), fastmath={"reassoc", "nsz"})
def _scale(values: NDArray[np.float32], low: Any, factor: Any, out: Pixels) -> tuple[float, int]:
    """Round to bytes. Gives the total overshoot, and what was met."""
    total, far, above_one, wraps = np.float32(0), np.int32(0), np.int32(0), np.int32(0)
    for index in range(values.size):
        value = (values[index] - low) * factor
        clipped = value if value > np.float32(0) else np.float32(0)
        clipped = clipped if clipped < np.float32(255) else np.float32(255)
        out[index] = np.int32(np.rint(clipped))
        overshoot = abs(value - clipped)
        total += overshoot
        far |= np.int32(overshoot > np.float32(_WORST_OVERSHOOT))
        wraps |= np.int32(overshoot >= np.float32(1))
        above_one |= np.int32(abs(values[index]) > np.float32(1.5))
    return total, far * _FAR | above_one * _ABOVE_ONE | wraps * _WRAPS  # type: ignore[return-value]


def _as_float32(array: NDArray[Any]) -> NDArray[np.float32]:
    if array.itemsize > 4 and array.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return array.astype(np.float32, order="C").ravel()
    return np.ascontiguousarray(array, np.float32).ravel()


def _scaled(array: NDArray[Any], bounds: Bounds) -> tuple[Pixels, bool]:
    """The bytes, and whether a cast that does not clip would have wrapped any value around."""
    low, high = bounds
    out = np.empty(array.shape, np.uint8)
    overshoot, met = 0.0, 0
    for rows in (slice(None),) if array.size <= BAND_PIXELS else bands(*array.shape[:2]):
        more, found = _scale(_as_float32(array[rows]), low, 255 / (high - low), out[rows].ravel())
        overshoot, met = overshoot + more, met | found
    if met & _FAR or not overshoot <= _MEAN_OVERSHOOT * array.size:
        if not np.isfinite(array).all():
            raise InvalidQuery("the image holds NaN or infinity")
        raise InvalidQuery(
            f"the image's values lie far outside bounds=({low:g}, {high:g}): give the featurizer the bounds "
            "of your scale. For a model that takes normalised images, use "
            "guard(model, detector, preprocessing={'mean': ..., 'std': ...})"
        )
    if not met & _ABOVE_ONE and high - low > 100 and (array % 1).any():
        raise InvalidQuery(
            f"the image seems to be on a scale up to 1, which bounds=({low:g}, {high:g}) would flatten"
        )
    return out, bool(met & _WRAPS)
