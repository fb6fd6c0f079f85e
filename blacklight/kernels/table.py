"""A hash table from tokens to 32-bit numbers, which forgets old numbers and grows a page at a time.

It is a cuckoo table. A token is in one of two buckets of the same page, and a bucket is a cache line: eight
tokens, then their numbers. Only the numbers from `floor` to `head - 1`, modulo 2 ** 32, are live. Any other
slot is vacant, so nothing is ever deleted. To change size, the pages move into a new layout one by one.
"""

from __future__ import annotations

import ctypes
import math
from typing import Any

from llvmlite import ir
from numba import types

from .jit import helper, inline, kernel
from .lanes import I32, I64, Code, count_bits, lowest_bit, operation, prefetch
from .memory import CACHE_LINE, HUGE_PAGE, Pages, Pointer, Struct, longs_at, signed, struct, viewer, words_at

SLOTS = 8
ABSENT = -1
_PAGE_BUCKETS = HUGE_PAGE // CACHE_LINE
_FEWEST_BUCKETS = 64
# The table is resized outside these loads. Cuckoo hashing itself holds up to about 0.98.
_MOST_LOAD, _LEAST_LOAD = 0.8, 0.15
# Small tables double, which is less work. Large ones grow by a quarter, which is less memory.
_SMALL_PAGES = 8
_SAMPLE = 256
_MOST_KICKS = 512
# A dead number would seem live again after 2 ** 32, so a move sweeps them all out this often.
_SWEEP_EVERY = 1 << 30
# A page moves for every so many tokens added, so the pages that wait never fill up.
_TOKENS_PER_MOVE = 8192


@struct
class Layout(Struct):
    directory: int
    pages: int
    bucket_mask: int


@struct
class Table(Struct):
    """The tokens of the first `moved` pages of `current` are in `next`."""

    current: Layout
    next: Layout
    moved: int
    floor: int
    head: int


_table_at = viewer(Table)


@operation(types.int64)
def _spread(code: Code, token: Any) -> Any:
    """63 well-mixed bits, even if the tokens are not uniform."""
    mixed = code.ir.mul(token, I64(0x1E3779B97F4A7C15))
    mixed = code.ir.mul(code.ir.xor(mixed, code.ir.lshr(mixed, I64(32))), I64(0x3F58476D1CE4E5B9))
    return code.ir.lshr(mixed, I64(1))


def _both(code: Code, first: Any, second: Any, start: int) -> Any:
    halves = (code.load(bucket, I64(start), I32, SLOTS) for bucket in (first, second))
    return code.pick(*halves, list(range(2 * SLOTS)))  # type: ignore[call-arg]


@operation(types.int64)
def _holding(code: Code, first: Any, second: Any, token: Any) -> Any:
    """A bit for each slot of two buckets that holds the token."""
    return code.bits(code.ir.icmp_unsigned("==", _both(code, first, second, 0), code.spread(token, I32, 16)))


@operation(types.int64)
def _live(code: Code, first: Any, second: Any, floor: Any, head: Any) -> Any:
    """A bit for each slot of two buckets that is in use."""
    tokens = _both(code, first, second, 0)
    above = code.ir.sub(_both(code, first, second, SLOTS), code.spread(floor, I32, 16))
    inside = code.ir.icmp_unsigned("<", above, code.spread(code.ir.sub(head, floor), I32, 16))
    return code.bits(
        code.ir.and_(inside, code.ir.icmp_unsigned("!=", tokens, ir.Constant(tokens.type, None)))
    )


@inline
def _buckets(table: Table, token: int) -> tuple[Pointer, Pointer]:
    mixed = _spread(token)
    layout = table.next if (mixed >> 31) * table.current.pages >> 32 < table.moved else table.current
    page = longs_at(layout.directory)[(mixed >> 31) * layout.pages >> 32]
    first, second = mixed >> 1 & layout.bucket_mask, mixed >> 16 & layout.bucket_mask
    return words_at(page + CACHE_LINE * first), words_at(page + CACHE_LINE * second)


@inline
def _slot(first: Pointer, second: Pointer, bits: int) -> Pointer:
    """The slot of the lowest bit. Its token is at [0], and its number at [SLOTS]."""
    slot = lowest_bit(bits)
    return words_at(first if slot < SLOTS else second, slot & SLOTS - 1)


@inline
def expect(table: Table, token: int) -> None:
    """Start fetching a token's buckets, so that the cache misses of many tokens overlap."""
    first, second = _buckets(table, token)
    prefetch(first, 0)
    prefetch(second, 0)


@inline
def get(table: Table, token: int) -> int:
    """The token's number, or ABSENT."""
    first, second = _buckets(table, token)
    holding = _holding(first, second, token)
    if holding:
        above: int = signed(_slot(first, second, holding)[SLOTS]) - table.floor & 0xFFFFFFFF
        if above < table.head - table.floor:
            return table.floor + above
    return ABSENT


@inline
def put(table: Table, token: int, number: int) -> None:
    """Give a token, which is not 0, a number."""
    for kick in range(_MOST_KICKS):
        first, second = _buckets(table, token)
        vacant = ~_live(first, second, table.floor, table.head) & 0xFFFF
        emptier = vacant & 0xFF if count_bits(vacant & 0xFF) >= count_bits(vacant >> 8) else vacant & 0xFF00
        chosen = _holding(first, second, token) or emptier
        slot = _slot(first, second, chosen or 1 << (_spread(token + kick + 1) >> 40 & 15))
        other, its_number = signed(slot[0]), signed(slot[SLOTS])
        slot[0], slot[SLOTS] = token, number
        if chosen:
            return
        token, number = other, its_number


@helper
def _move_page(table: Table) -> None:
    page = longs_at(table.current.directory)[table.moved]
    table.moved += 1
    for index in range(table.current.bucket_mask + 1):
        bucket = words_at(page + CACHE_LINE * index)
        live = _live(bucket, bucket, table.floor, table.head) & 0xFF
        while live:
            put(table, signed(bucket[lowest_bit(live)]), signed(bucket[SLOTS + lowest_bit(live)]))
            live &= live - 1


@kernel("int64", "boolean")
def tend(address: int, move: bool) -> int:
    """Move the next page, or else count the live slots in a sample of buckets."""
    table = _table_at(address)
    if move:
        _move_page(table)
        return 0
    page, live = longs_at(table.current.directory)[0], 0
    for index in range(_SAMPLE):
        bucket = words_at(page + CACHE_LINE * (table.head + index & table.current.bucket_mask))
        live += count_bits(_live(bucket, bucket, table.floor, table.head) & 0xFF)
    return live


class _Pages:
    """The memory behind a `Layout`. A page is made when the move reaches it, and let go once it has moved."""

    def __init__(self, buckets: int) -> None:
        self.count = -(-buckets // _PAGE_BUCKETS)
        self.page_buckets = min(_PAGE_BUCKETS, 1 << (max(buckets, _FEWEST_BUCKETS) - 1).bit_length())
        self.slots = self.count * self.page_buckets * SLOTS
        self.pages: list[Pages | None] = []
        self._directory = (ctypes.c_int64 * self.count)()
        self.layout = Layout(ctypes.addressof(self._directory), self.count, self.page_buckets - 1)

    def make(self, count: int) -> None:
        while len(self.pages) < count:
            page = Pages(self.page_buckets * CACHE_LINE, huge=True)
            self._directory[len(self.pages)] = page.address
            self.pages.append(page)


class TableMemory:
    """The memory behind a `Table`."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._current = _Pages(_FEWEST_BUCKETS)
        self._current.make(1)
        self._next: _Pages | None = None
        self._swept = table.head
        table.current = self._current.layout

    def reserve(self, tokens: int) -> None:
        """Make room for so many more tokens."""
        if self._next is None:
            self._plan(tokens)
        for _ in range(-(-tokens // _TOKENS_PER_MOVE)):
            if self._next is not None:
                self._move(self._next)

    def _plan(self, tokens: int) -> None:
        table, current = self._table, self._current
        needed = tend(table.address, False) * current.slots / (_SAMPLE * SLOTS) + tokens
        if needed > _MOST_LOAD * current.slots:
            slots = max(needed / _MOST_LOAD, current.slots * (2 if current.count < _SMALL_PAGES else 1.25))
        elif needed < _LEAST_LOAD * current.slots and current.count > 1:
            slots = current.slots / 2
        elif table.head - self._swept > _SWEEP_EVERY:
            slots = current.slots
        else:
            return
        self._next, self._swept = _Pages(math.ceil(slots / SLOTS)), table.head
        table.next = self._next.layout

    def _move(self, target: _Pages) -> None:
        table, current = self._table, self._current
        target.make(-(-(table.moved + 1) * target.count // current.count))
        tend(table.address, True)
        current.pages[table.moved - 1] = None
        if table.moved == current.count:
            table.current, table.moved = target.layout, 0
            self._current, self._next = target, None
