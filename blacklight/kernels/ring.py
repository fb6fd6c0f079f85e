"""A sequence that grows at its head and is forgotten at its tail, in chunks, so nothing is ever copied."""

from __future__ import annotations

import ctypes

from .jit import inline
from .memory import HUGE_PAGE, Pages, Struct, longs_at, struct

# Giving memory back is rationed, so that no check pays for a whole burst that aged out at once.
_RELEASES = 4


@struct
class Ring(Struct):
    """Item n is in chunk `n >> shift`, whose address is in `directory` at that number modulo its length."""

    directory: int
    directory_mask: int
    shift: int
    item_size: int


@inline
def place(ring: Ring, number: int) -> int:
    """The address of an item."""
    chunk: int = longs_at(ring.directory)[number >> ring.shift & ring.directory_mask]
    return chunk + (number & (1 << ring.shift) - 1) * ring.item_size


class Chunks:
    """The memory behind a `Ring`. Unless it `fills_fast`, its first chunk takes memory only as it fills."""

    def __init__(self, ring: Ring, item_size: int, *, fills_fast: bool = False) -> None:
        self._ring, self._fills_fast = ring, fills_fast
        ring.item_size = item_size
        # A chunk is a whole number of huge pages.
        ring.shift = (HUGE_PAGE // (item_size & -item_size)).bit_length() - 1
        self._chunks: dict[int, Pages] = {}
        self._first = self._end = 0
        self._list(4)

    def cover(self, tail: int, head: int) -> None:
        """Have memory for the items from `tail` to `head`, and let go of some before them."""
        ring = self._ring
        for _ in range(min(_RELEASES, (tail >> ring.shift) - self._first, len(self._chunks))):
            del self._chunks[self._first]
            self._first += 1
        if not self._chunks:
            self._first = self._end = tail >> ring.shift
        while self._end <= head >> ring.shift:
            if len(self._chunks) == len(self._directory):
                self._list(2 * len(self._directory))
            huge = self._fills_fast or self._end > 0
            chunk = self._chunks[self._end] = Pages(ring.item_size << ring.shift, huge=huge)
            self._directory[self._end % len(self._directory)] = chunk.address
            self._end += 1

    def address(self, number: int) -> int:
        """`place`, for Python."""
        chunk, index = divmod(number, 1 << self._ring.shift)
        return self._chunks[chunk].address + index * self._ring.item_size

    def _list(self, length: int) -> None:
        directory = (ctypes.c_int64 * length)()
        for number, chunk in self._chunks.items():
            directory[number % length] = chunk.address
        self._directory = directory
        self._ring.directory, self._ring.directory_mask = ctypes.addressof(directory), length - 1
