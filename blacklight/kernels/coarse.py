"""The hardened profile's code: the signs of a secret rotation of each coarse view."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..parameters import CELL_BITS, CELLS_PER_VIEW, CODE_BITS
from ..sketch import Part, Words, header
from .hashes import siphash_lanes, token
from .jit import helper, kernel, reads, writes
from .lanes import LANES, positive_lanes
from .memory import hashes_at

Floats = NDArray[np.float32]
VIEW_WORDS = CODE_BITS // 32
_CELLS, _CODES = header(Part.CELLS), header(Part.CODES)


def packed_size(views: int) -> int:
    return 2 + views * (CELLS_PER_VIEW + VIEW_WORDS)


@helper
def _butterflies(source: Floats, target: Floats) -> None:
    """One pass of the Walsh-Hadamard transform, in the order in which all passes are alike."""
    for index in range(CODE_BITS // 2):
        first, second = source[index], source[index + CODE_BITS // 2]
        target[2 * index], target[2 * index + 1] = first + second, first - second


@helper
def write_code(view: Floats, signs: Floats, values: Floats, spare: Floats, code: Words) -> bool:
    """False if the view is not finite. `values` and `spare` are scratch space of CODE_BITS each."""
    for index in range(CODE_BITS):
        values[index] = 0
    for at in range(0, view.size, CODE_BITS):
        part, flips = view[at : at + CODE_BITS], signs[2 * CODE_BITS + at :]
        for index in range(part.size):
            values[index] += part[index] * flips[index]
    for turn in range(3):
        for _ in range(4):
            _butterflies(values, spare)
            _butterflies(spare, values)
        _butterflies(values, spare)
        flips = signs[turn % 2 * CODE_BITS :]
        for index in range(CODE_BITS):
            values[index] = spare[index] * flips[index]
    for word in range(VIEW_WORDS):
        code[word] = positive_lanes(values, LANES * word)
    return bool(np.isfinite(values[0]))


@kernel(reads("float32", 2), reads("float32"), reads("uint64"), "int64", writes("uint32"))
def encode(views: Floats, signs: Floats, keys: NDArray[np.uint64], count: int, out: Words) -> bool:
    """Write the packed parts CELLS and CODES of the first `count` views. False if one is not finite."""
    values, spare = np.empty(CODE_BITS, np.float32), np.empty(CODE_BITS, np.float32)
    messages = hashes_at(spare)
    out[0], out[1 + count * CELLS_PER_VIEW] = _CELLS | count * CELLS_PER_VIEW, _CODES | count * VIEW_WORDS
    for view in range(count):
        cells, code = out[1 + view * CELLS_PER_VIEW :], out[2 + count * CELLS_PER_VIEW + view * VIEW_WORDS :]
        if not write_code(views[view], signs, values, spare, code):
            return False
        present = False
        for cell in range(CELLS_PER_VIEW):
            present |= code[cell] != 0
            messages[cell] = view * CELLS_PER_VIEW + cell << 32 | code[cell] & (1 << CELL_BITS) - 1
        siphash_lanes(keys, messages, 1, 1, messages)
        for cell in range(CELLS_PER_VIEW):
            cells[cell] = token(messages[cell]) if present else 0
    return True
