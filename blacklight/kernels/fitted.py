"""A fitted view's part of a sketch: the code of a direction, and for an embed a point of bytes."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..parameters import CODE_BITS
from ..reference import POINT_SIZE
from ..sketch import Words
from .coarse import VIEW_WORDS, Floats, write_code
from .jit import helper, kernel, reads, writes
from .lanes import LANES, weighted_row
from .memory import CACHE_LINE, Pointer, bytes_at, signed

APPEARANCE_WORDS, EMBED_WORDS = VIEW_WORDS, VIEW_WORDS + POINT_SIZE // 4
# A point's coordinates are kept in steps of this many to a deviation, and cut off at eight deviations.
STEPS = 16


def in_strips(matrix: Floats) -> Floats:
    """A row for each LANES columns, so that the kernel reads a matrix straight through."""
    strips = matrix.reshape(len(matrix), -1, LANES).swapaxes(0, 1)
    return on_cache_line(strips.reshape(len(strips), -1))


def on_cache_line(values: Floats) -> Floats:
    """A copy from which no vector load spans two lines."""
    room = np.empty(values.size + CACHE_LINE, np.float32)
    copy = room[-room.ctypes.data % CACHE_LINE // room.itemsize :][: values.size].reshape(values.shape)
    copy[...] = values
    return copy


@helper
def _thin(direction: Floats, pockets: Floats, weights: Floats, mean: Floats) -> None:
    """Bring a direction to length 1, and take off the pockets' mean, weighted steeply by their nearness."""
    size, count, squares = direction.size, weights.size, np.float32(1e-30)
    for index in range(size):
        squares += direction[index] * direction[index]
    for index in range(size):
        direction[index] /= np.sqrt(squares)
    for at in range(0, count, LANES):
        weighted_row(weights, at, pockets[0], count, size, direction)
    total = np.float32(0)
    for index in range(count):
        # About exp(16 * cosine), and alike on every processor.
        weight = np.float32(1) + weights[index] * np.float32(0.25)
        for _ in range(6):
            weight *= weight
        weights[index] = weight
    for index in range(count):
        total += weights[index]
    for at in range(0, size, LANES):
        weighted_row(mean, at, pockets[1], size, count, weights)
    for index in range(size):
        direction[index] -= mean[index] / total


@kernel(
    *[reads("float32", 2)] * 4, reads("float32"), "int64", writes("uint32", 2), fastmath={"reassoc", "arcp"}
)
def encode_fitted(
    rows: Floats, norms: Floats, matrix: Floats, pockets: Floats, signs: Floats, heading: int, out: Words
) -> bool:
    """Write a packed part for each row. False if one is not finite.

    `norms` are the mean and the scale. The matrix comes `in_strips`. It has an even number of rows, onto
    which a longer vector is folded, and the point's columns first if `out` has room for one. `pockets` has
    two flat matrices: their directions as columns, and their means as rows.
    """
    height, width = matrix.shape[1] // LANES, matrix.shape[0] * LANES
    coordinates = 4 * (out.shape[1] - 1 - VIEW_WORDS)
    count = pockets.shape[1] // (width - coordinates)
    scratch = np.empty(height + 2 * width + count + 2 * CODE_BITS, np.float32)
    folded, projected, mean = scratch[:height], scratch[height : height + width], scratch[height + width :]
    weights = scratch[height + 2 * width :][:count]
    values, spare = scratch[-2 * CODE_BITS : -CODE_BITS], scratch[-CODE_BITS:]
    for row in range(rows.shape[0]):
        for index in range(height):
            folded[index] = 0
        for at in range(0, rows.shape[1], height):
            given, centre, scale = rows[row, at : at + height], norms[0, at:], norms[1, at:]
            for index in range(given.size):
                folded[index] += (given[index] - centre[index]) * scale[index]
        for at in range(0, width, LANES):
            weighted_row(projected[at:], 0, matrix[at // LANES], LANES, height, folded)
        if count:
            _thin(projected[coordinates:], pockets, weights, mean)
        out[row, 0] = heading
        if not write_code(projected[coordinates:], signs, values, spare, out[row, 1:]):
            return False
        point = bytes_at(out[row], 4 * (1 + VIEW_WORDS))
        for index in range(coordinates):
            point[index] = np.uint8(min(max(projected[index] * STEPS + 128.5, 0), 255))
    return True


@helper
def squared_distance(ours: Pointer, theirs: Pointer) -> int:
    """Between the points of two parts, in steps."""
    first, second, total = bytes_at(ours, 4 * VIEW_WORDS), bytes_at(theirs, 4 * VIEW_WORDS), 0
    for index in range(POINT_SIZE):
        difference = signed(first[index]) - signed(second[index])
        total += difference * difference
    return total


def points_of(parts: Words) -> NDArray[np.float32]:
    """The points in the rows of these parts, in deviations."""
    coordinates = np.ascontiguousarray(parts[..., VIEW_WORDS:]).view(np.uint8)
    return ((coordinates - 128.0) / STEPS).astype(np.float32)
