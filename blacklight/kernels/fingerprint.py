"""From a query's values to its fingerprint and digest, written into a sketch (see `stores.base`)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..salt import PERIOD, POOL
from .hashes import LOW_HALF, U64, absorb, begin, digest, finish, token
from .jit import helper, inline, kernel, reads, writes
from .lanes import (
    LANES,
    address,
    count_larger,
    floor_range,
    load_word,
    lowest_bit,
    quantise_and_dot,
    quantise_and_sum,
    scores_within,
)

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint64]
SCORES = 1 << 16
_BATCH = 96


@inline
def _room(hashes: int) -> int:
    """How many ranks are gathered before the best are picked. Their scratch space is three times as long."""
    return (2 * hashes + 2 * LANES - 1) // LANES * LANES


@helper
def _keep_top(ranks: Words, count: int, most: int) -> int:
    """Move the `most` largest distinct ranks to the front, in order, and say how many there are."""
    # Counting has no branches to mispredict, and at these sizes it beats every sort.
    larger, spare = ranks[ranks.size // 3 :], ranks[ranks.size // 3 * 2 :]
    for at in range(0, count, LANES):
        count_larger(ranks, at, count, larger)
    for index in range(count):
        spare[index] = 0
    for index in range(count):
        spare[larger[index]] = ranks[index]
    kept = 0
    for index in range(count):
        ranks[U64(kept)] = spare[index]
        kept += spare[index] != 0
    return min(kept, most)


@helper
def _write(ranks: Words, count: int, hashes: int, summary: Any, out: NDArray[np.uint32]) -> None:
    count = _keep_top(ranks, count, hashes)
    for index in range(count):
        ranks[index] &= LOW_HALF
    count = _keep_top(ranks, count, hashes)
    out[0] = token(summary)
    for index in range(hashes):
        out[1 + index] = ranks[count - 1 - index] if index < count else U64(0)
    out[out.size - 1] = summary >> U64(32)


@inline
def _has_detail(levels: Bytes, offsets: Bytes, start: int, window: int, channels: int, quantum: int) -> bool:
    """Whether no constant value per channel would have given these levels."""
    lanes, span = 1, channels
    while span < LANES:
        lanes, span = lanes | lanes << span, 2 * span
    stride = max(channels, int(np.uint32(LANES) // np.uint32(channels)) * channels)
    for channel in range(min(channels, window)):
        least, most, at = 0xFFFF, 0, channel
        while at < window:
            inside = lanes & (1 << min(window - at, LANES)) - 1
            both = floor_range(levels, start + at, offsets, (start + at) % PERIOD, quantum, inside)
            least, most, at = min(least, both & 0xFFFF), max(most, both >> 16), at + stride
        if most - least >= quantum:
            return True
    return False


@inline
def _hash_window(levels: Bytes, start: int, window: int, keys: Words) -> Any:
    state = absorb(begin(keys[0], keys[1]), U64(start))
    words = (window + 7) // 8
    for index in range(words - 1):
        state = absorb(state, load_word(levels, start + 8 * index))
    spill = U64(8 * (8 * words - window))
    last = load_word(levels, start + 8 * (words - 1)) << spill >> spill
    return token(finish(absorb(state, last), words + 1))


@kernel(
    *(reads("uint8"), "int64", reads("uint8"), "int64"),
    *(reads("uint8"), reads("uint16"), reads("uint64"), reads("int64"), writes("uint32")),
)
def sketch_flat(
    values: Bytes,
    channels: int,
    content: Bytes,
    form: int,
    offsets: Bytes,
    weights: NDArray[np.uint16],
    keys: Words,
    settings: NDArray[np.int64],
    out: NDArray[np.uint32],
) -> None:
    """Windows slide over single values, each salted by its position."""
    size = values.size
    window, step, quantum, hashes = min(settings[0], size), settings[1], settings[2], settings[3]
    reciprocal = 0xFFFF // quantum
    levels = np.empty(size + 3 * LANES, np.uint8)
    sums = np.empty(size + 4 * LANES, np.uint16)
    # A store that straddles two cache lines costs double.
    sums = sums[-address(sums) % 64 // 2 :]
    starts = np.empty(_BATCH + LANES, np.int64)
    room = _room(hashes)
    ranks = np.empty(3 * room, np.uint64)

    whole = size - size % LANES
    carry = 0
    for at in range(0, whole, LANES):
        carry = quantise_and_sum(
            values, at, offsets, weights, at % PERIOD, reciprocal, levels, sums, at, carry
        )
    # The last values go through a padded copy, so that no load reads past the caller's array.
    for at in range(whole, size):
        levels[at] = values[at]
    quantise_and_sum(levels, whole, offsets, weights, whole % PERIOD, reciprocal, levels, sums, whole, carry)

    # Scores are uniform, so the best windows are above a known cut-off. It is lowered while too few of
    # the windows above it have detail.
    last = size - window
    windows = last // step + 1
    wanted = hashes + hashes // 2 + 4
    count = detailed = 0
    high = SCORES
    while True:
        low = max(0, SCORES - (SCORES * wanted + windows - 1) // windows)
        needs_plain = count < hashes
        block = 0 if low < high else last + 1
        while block <= last:
            # Finding, testing and hashing are separate loops, so that the work on several windows overlaps.
            found = 0
            while block <= last and found < _BATCH:
                hits = scores_within(sums, block, window, low, high - 1 - low)
                while hits:
                    start = block + lowest_bit(hits)
                    starts[U64(found)] = start
                    found += start <= last and (step == 1 or start % step == 0)
                    hits &= hits - 1
                block += LANES
            kept = 0
            for index in range(found):
                detail = _has_detail(levels, offsets, starts[index], window, channels, quantum)
                starts[U64(kept)] = 2 * starts[index] + detail
                kept += detail or needs_plain
                detailed += detail
            for index in range(kept):
                if count == room:
                    count = _keep_top(ranks, count, hashes)
                start = starts[index] >> 1
                score = U64(sums[U64(start + window)] - sums[U64(start)]) & U64(SCORES - 1)
                order = U64(starts[index] & 1) << U64(48) | score << U64(32)
                ranks[U64(count)] = order | _hash_window(levels, start, window, keys)
                count += 1
        if detailed >= hashes or low == 0 or wanted == POOL * hashes:
            break
        high = low
        expected = wanted * (hashes + hashes // 4) // (detailed + 1)
        wanted = min(POOL * hashes, max(expected, wanted + wanted // 4))
    _write(ranks, count, hashes, digest(content, form, keys[2:]), out)


@kernel(
    *(reads("uint8"), "int64", reads("uint8"), "int64"),
    *(reads("uint8"), reads("uint32"), reads("uint64"), reads("int64"), writes("uint32")),
)
def sketch_rows(
    values: Bytes,
    columns: int,
    content: Bytes,
    form: int,
    offsets: Bytes,
    weights: NDArray[np.uint32],
    keys: Words,
    settings: NDArray[np.int64],
    out: NDArray[np.uint32],
) -> None:
    """Windows slide over whole rows, salted by column, so that a row means the same wherever it stands."""
    rows = values.size // columns
    window, step, quantum, hashes = min(settings[0], rows), settings[1], settings[2], settings[3]
    reciprocal = 0xFFFF // quantum
    padded = np.empty(values.size + LANES, np.uint8)
    for index in range(values.size):
        padded[index] = values[index]
    own_weights = np.zeros(columns + LANES, np.uint32)
    for index in range(columns):
        own_weights[index] = weights[index]
    codes = np.empty(rows, np.uint64)
    for row in range(rows):
        total = 0
        for at in range(0, columns, LANES):
            total += quantise_and_dot(padded, row * columns + at, offsets, own_weights, at, reciprocal)
        codes[row] = total & 0xFFFFFFFF

    # Every window advances by one row at a time, which lets the hash run in vector lanes.
    starts = rows - window + 1
    states = np.empty((4, starts), np.uint64)
    a, b, c, d = states[0], states[1], states[2], states[3]
    for start in range(starts):
        a[start], b[start], c[start], d[start] = absorb(begin(keys[0], keys[1]), codes[start])
    for row in range(1, window):
        ahead = codes[row:]
        for start in range(starts):
            state = absorb((a[start], b[start], c[start], d[start]), ahead[start])
            a[start], b[start], c[start], d[start] = state
    for start in range(starts):
        word = finish((a[start], b[start], c[start], d[start]), window)
        a[start] = word & ~LOW_HALF | token(word)

    room = _room(hashes)
    ranks = np.empty(3 * room, np.uint64)
    count, floor = 0, U64(0)
    for start in range(0, starts, step):
        ranks[count] = a[start]
        count += a[start] > floor
        if count == room:
            count = _keep_top(ranks, count, hashes)
            floor = ranks[hashes - 1] if count == hashes else floor
    _write(ranks, count, hashes, digest(content, form, keys[2:]), out)
