"""The hardened profile's code: the signs of a secret rotation of each coarse view."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..parameters import CELL_BITS, CELLS_PER_VIEW, CODE_BITS
from .hashes import U64, absorb, begin, finish, token
from .jit import helper, kernel, reads, writes
from .lanes import differing_bits

Floats = NDArray[np.float32]
Codes = NDArray[np.uint64]
VIEW_WORDS = CODE_BITS // 64


@helper
def _butterflies(source: Floats, target: Floats) -> None:
    """One pass of the Walsh-Hadamard transform, in the order in which all passes are alike."""
    for index in range(CODE_BITS // 2):
        first, second = source[index], source[index + CODE_BITS // 2]
        target[2 * index], target[2 * index + 1] = first + second, first - second


@kernel(reads("float32", 2), reads("float32"), reads("uint64"), "int64", "int64", writes("uint32"))
def encode(
    views: Floats, signs: Floats, keys: Codes, count: int, start: int, out: NDArray[np.uint32]
) -> bool:
    """Write the cells and code of the first `count` views at `out[start]`. False if one is not finite."""
    values, spare = np.empty(CODE_BITS, np.float32), np.empty(CODE_BITS, np.float32)
    cells, code = out[start:], out[start + count * CELLS_PER_VIEW :]
    for view in range(count):
        values[:] = 0
        for at in range(0, views.shape[1], CODE_BITS):
            part, flips = views[view, at : at + CODE_BITS], signs[2 * CODE_BITS + at :]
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
        if not np.isfinite(values[0]):
            return False
        present = 0
        for cell in range(CELLS_PER_VIEW):
            bits = np.uint32(0)
            for index in range(32):
                bits |= np.uint32(values[32 * cell + index] > 0) << np.uint32(index)
            code[view * CELLS_PER_VIEW + cell] = bits
            present |= bits  # type: ignore[assignment]
        for cell in range(view * CELLS_PER_VIEW, (view + 1) * CELLS_PER_VIEW):
            word = U64(cell << 32 | code[cell] & (1 << CELL_BITS) - 1)
            cells[cell] = token(finish(absorb(begin(keys[0], keys[1]), word), 1)) if present else U64(0)
    return True


@kernel(reads("uint64"), reads("uint64"))
def distances(code: Codes, codes: Codes) -> NDArray[np.int16]:
    """In how many bits each view differs from that of each row of `codes`, which is flat."""
    out = np.empty((code.size // VIEW_WORDS, codes.size // code.size), np.int16)
    for row in range(out.shape[1]):
        for view in range(out.shape[0]):
            out[view, row] = differing_bits(
                code, view * VIEW_WORDS, codes, row * code.size + view * VIEW_WORDS
            )
    return out
