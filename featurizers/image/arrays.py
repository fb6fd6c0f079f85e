"""Arrays and tensors of any layout and scale, as bytes in height, width, channel order."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from blacklight import InvalidQuery
from blacklight.kernels import kernel, reads, writes

Pixels = NDArray[np.uint8]
MAX_PIXELS = 128_000_000
# Resampling needs tables as long as a side, so a thin image could cost more than any square one.
_MAX_SIDE = 1_000_000
# How far floats may lie outside `bounds`, in grey levels. Unclipped probes stay within both limits, and
# images on another scale pass at least one.
_WORST_OVERSHOOT = 255.0
_MEAN_OVERSHOOT = 12.75


def refuse_huge(height: int, width: int) -> None:
    if max(height, width) > _MAX_SIDE:
        raise InvalidQuery(f"the image is {width}x{height}, past the limit of {_MAX_SIDE:,} pixels a side")
    if height * width > MAX_PIXELS:
        raise InvalidQuery(
            f"the image is {width}x{height}, past the limit of {MAX_PIXELS // 10**6} megapixels"
        )


def as_array(query: Any) -> NDArray[Any]:
    if hasattr(query, "detach"):
        query = query.detach().cpu()
        # NumPy has no bfloat16.
        return np.asarray(query.float() if query.is_floating_point() and query.element_size() < 4 else query)
    try:
        return np.asarray(query)
    except ValueError as error:
        raise InvalidQuery("the image's rows differ in length") from error


def channels_last(array: NDArray[Any], size: tuple[int, int] | None) -> NDArray[Any]:
    if array.dtype.kind not in "biuf":
        raise InvalidQuery(
            "not an image: give a PIL image, encoded bytes, a pathlib.Path or an array of numbers"
        )
    if array.size == 0:
        raise InvalidQuery("the image is an empty array")
    if array.ndim == 4 and len(array) == 1:
        array = array[0]
    if array.ndim == 1:
        # A row of a scikit-learn matrix.
        if size is not None and array.size not in (size[0] * size[1], 3 * size[0] * size[1]):
            raise InvalidQuery(f"a flat array of {array.size} values is not an image of size={size}")
        array = array[None] if size is None else array.reshape(*size, -1)
    if array.ndim == 2:
        array = array[:, :, None]
    elif array.ndim == 3 and array.shape[0] in (1, 3, 4) and array.shape[2] > 4:
        array = array.transpose(1, 2, 0)
    if array.ndim != 3 or array.shape[2] > 4:
        raise InvalidQuery(
            f"an array of shape {array.shape} is not one image (HW, HWC or CHW, with 1 to 4 channels)"
        )
    refuse_huge(*array.shape[:2])
    return array


@kernel(reads("float32"), "float32", "float32", writes("uint8"), fastmath={"reassoc", "nsz"})
def _scale(values: NDArray[np.float32], low: Any, factor: Any, out: Pixels) -> tuple[float, int, int]:
    """Round to bytes. Gives the total overshoot, and how many values are far outside, and above 1."""
    total, far, above_one = np.float32(0), np.int32(0), np.int32(0)
    for index in range(values.size):
        value = (values[index] - low) * factor
        clipped = value if value > np.float32(0) else np.float32(0)
        clipped = clipped if clipped < np.float32(255) else np.float32(255)
        out[index] = np.int32(np.rint(clipped))
        total += abs(value - clipped)
        far |= np.int32(abs(value - clipped) > np.float32(_WORST_OVERSHOOT))
        above_one |= np.int32(abs(values[index]) > np.float32(1.5))
    return total, far, above_one  # type: ignore[return-value]


def as_bytes(array: NDArray[Any], bounds: tuple[float, float]) -> Pixels:
    if array.dtype == np.uint8:
        return array
    if array.dtype.kind != "f":
        least, most = int(array.min()), int(array.max())
        if array.dtype.kind == "b" or (least >= 0 and most == 1 and bounds[1] == 1):
            bounds = (0, 1)
        elif least >= 0 and most <= 255:
            return array.astype(np.uint8)
        elif array.dtype.kind == "u" and array.itemsize == 2:
            bounds = (0, 65535)
        elif least < bounds[0] or most > bounds[1]:
            # They are not clipped, because the model's own cast might wrap them around.
            raise InvalidQuery("the image's integers lie outside 0 to 255, and outside bounds")
    return scale(array, bounds)


def scale(array: NDArray[Any], bounds: tuple[float, float]) -> Pixels:
    low, high = bounds
    if array.itemsize > 4 and array.dtype.kind == "f":
        with np.errstate(over="ignore"):
            array = array.astype(np.float32, order="C")
    values = np.ascontiguousarray(array, np.float32).ravel()
    out = np.empty(values.size, np.uint8)
    overshoot, far, above_one = _scale(values, low, 255 / (high - low), out)
    if far or not overshoot <= _MEAN_OVERSHOOT * values.size:
        if not np.isfinite(values).all():
            raise InvalidQuery("the image holds NaN or infinity")
        raise InvalidQuery(
            f"the image's values lie far outside bounds=({low:g}, {high:g}): give the featurizer the bounds "
            "of your scale, and check images before any mean/std normalisation"
        )
    if not above_one and 100 < high - low < 1000 and (values % 1).any():
        raise InvalidQuery(
            f"the image seems to be on a scale up to 1, which bounds=({low:g}, {high:g}) would flatten"
        )
    return out.reshape(array.shape)
