"""Arrays and tensors of any layout, in height, width, channel order."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blacklight import InvalidQuery

from .pipeline import Pipeline, Size

Pixels = NDArray[np.uint8]
# Resampling needs tables as long as a side, so a thin image could cost more than any square one.
MAX_SIDE = 1_000_000
# A large image is worked on in bands of about this many pixels, so that no step needs a whole copy of it.
BAND_PIXELS = 1 << 20


def bands(height: int, width: int) -> Iterator[slice]:
    rows = max(1, BAND_PIXELS // width)
    return (slice(top, min(top + rows, height)) for top in range(0, height, rows))


def count_pixels(height: int, width: int, limit: int, frames: int = 1) -> int:
    """The pixels of an image, or an error if it is past a limit."""
    if max(height, width) > MAX_SIDE:
        raise InvalidQuery(f"the image is {width}x{height}, past the limit of {MAX_SIDE:,} pixels a side")
    if height * width > limit:
        raise InvalidQuery(f"the image is {width}x{height}, past {describe_limit(limit)}")
    if height * width * frames > limit:
        raise too_many_frames(describe_limit(limit))
    return height * width * frames


def describe_limit(limit: int) -> str:
    amount = f"{limit:,} pixels" if limit % 10**6 else f"{limit // 10**6} megapixels"
    return f"the limit of {amount} (max_pixels)"


def too_many_frames(limit: str) -> InvalidQuery:
    return InvalidQuery(
        f"the image's frames together are past {limit}. If the model reads only the first, set frames='first'"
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


def channels_last(array: NDArray[Any], size: Size | None, limit: int) -> NDArray[Any]:
    if array.dtype.kind not in "biuf":
        raise InvalidQuery(
            "not an image: give a PIL image, bytes, a binary file, a pathlib.Path or an array of numbers"
        )
    if array.size == 0:
        raise InvalidQuery("the image is an empty array")
    if array.ndim == 4 and len(array) == 1:
        array = array[0]
    if array.ndim == 1:
        # A row of a scikit-learn matrix.
        if size is not None and not _is_flat_image(array.size, size):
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
    height, width, _ = array.shape
    if array.size > limit or array.size > MAX_SIDE:
        count_pixels(height, width, limit)
    return array


def _is_flat_image(values: int, size: Size) -> bool:
    return values in (size[0] * size[1], 3 * size[0] * size[1])


def is_one_image(shape: tuple[int, ...], pipeline: Pipeline) -> bool:
    """Whether an array lacks a batch axis. One that could be a batch of grey or flat images does not."""
    size = pipeline.size
    if len(shape) == 1:
        return shape[0] > 0
    if len(shape) == 2:
        return shape == size and not _is_flat_image(shape[1], size)
    if len(shape) != 3:
        return False
    if shape[2] <= 4:
        return size is None or not _is_flat_image(shape[1] * shape[2], size)
    return shape[0] == 3 and pipeline.mode == "RGB"
