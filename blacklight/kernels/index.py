"""The embedded history: a ring of entries, and a chained hash table over their tokens.

Entries are numbered in order of arrival, and the tokens of entry n are postings `1 + n * tokens` onwards.
Each posting links to the previous one in its bucket. Chains therefore run from new to old, and an entry is
forgotten by moving the tail past it: nothing is ever deleted from the table.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .hashes import U64
from .jit import helper, inline, kernel, reads, writes
from .lanes import differing_bits, prefetch

Words = NDArray[np.uint32]
Numbers = NDArray[np.int64]
Codes = NDArray[np.uint64]

# The cells of `state`.
TAIL, HEAD, LAST_ID, CAPACITY, TOKENS, HASHES, THRESHOLD, ALLOW_REPEATS, DEPTH, SHORTLIST = range(10)
# From RULES on, each four cells are a crowd's view, count, radius in bits, and whether it is recent.
GLANCE, RECENT, CELL_DEPTH, RULES = range(10, 14)
# The cells of an entry's row. FLAGGED has the flag in its lowest bit, and the digest's high half above.
ID, TIME, FLAGGED, COLUMNS = range(4)
REASONS = (None, "repeat", "overlap", "near", "crowd")
PASSED, REPEAT, OVERLAP, NEAR, CROWD = range(5)
FULL = -1


@inline
def _bucket(token: Any, heads: Words) -> Any:
    return U64(token) * U64(heads.size) >> U64(32)


@inline
def _live(state: Numbers) -> tuple[int, int, int]:
    """The oldest live posting, the first posting of the ring's current lap, and the postings in a lap."""
    lap = state[HEAD] - state[HEAD] % state[CAPACITY]
    return 1 + state[TAIL] * state[TOKENS], 1 + lap * state[TOKENS], state[CAPACITY] * state[TOKENS]


@inline
def _place(posting: int, lap: int, size: int) -> Any:
    """Where a posting's token is in `postings`. Its link is in the next cell."""
    return U64(2 * (posting - lap + (size if posting < lap else 0)))


@inline
def _entry(posting: Any, state: Numbers) -> Any:
    return np.int64(np.uint32(posting - 1) // np.uint32(state[TOKENS]))


@helper
def _walk(
    sketch: Words, first: int, last: int, depth: int, postings: Words, state: Numbers, search: Words
) -> None:
    """Extend the lists of tokens `first` to `last - 1` to `depth` entries.

    A column of `search` holds a list's cursor, its length and its postings. The chains are followed side by
    side, so that their cache misses overlap.
    """
    floor, lap, size = _live(state)
    cursors, lengths, active = search[0], search[1], search[2]
    count = 0
    for column in range(first, last):
        active[count] = column
        count += (cursors[column] >= floor) & (lengths[column] < depth)
    while count:
        for index in range(count):
            prefetch(postings, _place(cursors[active[index]], lap, size))
        kept = 0
        for index in range(count):
            column = active[index]
            place = _place(cursors[column], lap, size)
            search[3 + lengths[column], column] = cursors[column]
            lengths[column] += postings[place] == sketch[column]
            cursors[column] = postings[place + U64(1)]
            active[U64(kept)] = column
            kept += (cursors[column] >= floor) & (lengths[column] < depth)
        count = kept


@inline
def _count_votes(
    search: Words, first: int, last: int, depth: int, state: Numbers, table: Numbers, ballots: Numbers
) -> int:
    """Fill `ballots` with `votes << 32 | entry` for the entries in these lists, and say how many."""
    total = 0
    for column in range(first, last):
        total += min(int(search[1, column]), depth)
    size = 4
    while size < 2 * total:
        size *= 2
    for slot in range(size):
        table[slot] = -1
    count = 0
    for column in range(first, last):
        for row in range(min(int(search[1, column]), depth)):
            entry = _entry(search[3 + row, column], state)
            slot = entry * 0x9E3779B1 >> 15 & size - 1
            while table[slot] >= 0 and ballots[table[slot]] & 0xFFFFFFFF != entry:
                slot = slot + 1 & size - 1
            if table[slot] < 0:
                table[slot], ballots[count] = count, entry
                count += 1
            ballots[table[slot]] += 1 << 32
    return count


@inline
def _take_best(ballots: Numbers, count: int) -> int:
    best = -1
    for index in range(count):
        best = max(best, ballots[index])
    for index in range(count):
        ballots[index] = -1 if ballots[index] == best else ballots[index]
    return best


@inline
def _enough(shared: int, size: int, state: Numbers) -> bool:
    return bool(shared * state[HASHES] > state[THRESHOLD] * size)


@helper
def _compare(sketch: Words, size: int, entry: int, postings: Words, state: Numbers) -> tuple[bool, int]:
    """Whether an entry matches a sketch that has `size` hashes, and how many hashes they share."""
    start = 2 * (entry % state[CAPACITY] * state[TOKENS] + 1)
    shared = theirs = 0
    for column in range(state[HASHES]):
        theirs += postings[U64(start + 2 * column)] != 0
    ours = column = 0
    while (ours < size) & (column < theirs):
        mine, other = sketch[U64(1 + ours)], postings[U64(start + 2 * column)]
        shared, ours, column = shared + (mine == other), ours + (mine <= other), column + (other <= mine)
    return _enough(shared, max(size, theirs), state), shared


@helper
def _best_match(
    sketch: Words, size: int, postings: Words, state: Numbers, search: Words, table: Numbers, ballots: Numbers
) -> tuple[bool, int, int]:
    """Whether an entry matches, the overlap, and the entry."""
    count = _count_votes(search, 1, 1 + size, 1, state, table, ballots)
    if count == 0:
        return False, 0, 0
    leader = _take_best(ballots, count)
    if _enough(leader >> 32, size, state):
        matched, shared = _compare(sketch, size, leader & 0xFFFFFFFF, postings, state)
        if matched:
            return True, shared, leader & 0xFFFFFFFF

    _walk(sketch, 1, 1 + size, state[GLANCE], postings, state, search)
    leader = _take_best(ballots, _count_votes(search, 1, 1 + size, state[GLANCE], state, table, ballots))
    unread = 0
    for column in range(1, 1 + size):
        unread += search[1, column] == state[GLANCE]
    if not _enough((leader >> 32) + unread, size, state):
        return False, _compare(sketch, size, leader & 0xFFFFFFFF, postings, state)[1], 0

    depth = state[DEPTH]
    _walk(sketch, 1, 1 + size, depth, postings, state, search)
    count = _count_votes(search, 1, 1 + size, depth, state, table, ballots)
    ends, full = table, 0
    for column in range(1, 1 + size):
        if search[1, column] == depth:
            ends[full] = _entry(search[2 + depth, column], state)
            full += 1
    for index in range(count):
        most = ballots[index] >> 32
        if _enough(most + full, size, state):
            for end in range(full):
                most += ballots[index] & 0xFFFFFFFF < ends[end]
            ballots[index] |= np.int64(_enough(most, size, state)) << 48

    found, overlap, match = False, 0, 0
    for _ in range(min(count, state[SHORTLIST])):
        ballot = _take_best(ballots, count)
        if ballot >> 48 == 0 and (found or (ballot >> 32) + full <= overlap):
            break
        matched, shared = _compare(sketch, size, ballot & 0xFFFFFFFF, postings, state)
        if (matched and not found) or (matched == found and shared > overlap):
            found, overlap, match = matched, shared, ballot & 0xFFFFFFFF
    return found, overlap, match


@helper
def _prune(token: Any, heads: Words, postings: Words, state: Numbers) -> None:
    """Unlink a token's postings past the depth of a search, so that its bucket's chain stays short."""
    floor, lap, size = _live(state)
    posting, previous, seen = heads[_bucket(token, heads)], U64(0), 0
    while posting >= floor:
        place = _place(posting, lap, size)
        posting = postings[place + U64(1)]
        seen += postings[place] == token
        if seen > state[DEPTH] and postings[place] == token:
            postings[previous + U64(1)] = posting
        else:
            previous = place


@helper
def _link(entry: int, heads: Words, postings: Words, state: Numbers) -> None:
    start, first = entry % state[CAPACITY] * state[TOKENS], 1 + entry * state[TOKENS]
    for column in range(state[TOKENS]):
        token = postings[U64(2 * (start + column))]
        if token:
            bucket = _bucket(token, heads)
            postings[U64(2 * (start + column) + 1)] = heads[bucket]
            heads[bucket] = first + column


@inline
def _tally(view: int, bits: int, entry: int, is_recent: bool, state: Numbers, tally: Numbers) -> None:
    """Count an entry for each rule that it is within, and keep the nearest, or of equals the newest."""
    for rule in range(tally.shape[0]):
        at = RULES + 4 * rule
        if state[at] == view and bits <= state[at + 2] and (is_recent or state[at + 3] == 0):
            tally[rule, 0] += 1
            tally[rule, 1] = max(tally[rule, 1], (1024 - bits) << 32 | entry)


@helper
def _crowded(
    sketch: Words,
    code: Codes,
    codes: Codes,
    postings: Words,
    state: Numbers,
    search: Words,
    table: Numbers,
    ballots: Numbers,
    tally: Numbers,
) -> tuple[int, int]:
    """The reason given by the first rule that fires, and its nearest entry."""
    capacity, first_cell, words = state[CAPACITY], 1 + state[HASHES], code.size
    _walk(sketch, first_cell, state[TOKENS], state[CELL_DEPTH], postings, state, search)
    count = _count_votes(search, first_cell, state[TOKENS], state[CELL_DEPTH], state, table, ballots)
    oldest = max(state[TAIL], state[HEAD] - state[RECENT])
    older = 0
    for index in range(count):
        ballots[older] = ballots[index] & 0xFFFFFFFF
        table[older] = np.uint32(ballots[older]) % np.uint32(capacity) * words
        for at in range(0, words, 8):
            prefetch(codes, table[older] + at)
        older += ballots[older] < oldest

    for view in range(words // 8):
        widest, present = -1, False
        for at in range(RULES, state.size, 4):
            widest = max(widest, state[at + 2] if state[at] == view else -1)
        for at in range(8 * view, 8 * view + 8):
            present |= code[at] != 0
        entry = oldest if present else state[HEAD]
        while entry < state[HEAD]:
            slot = entry % capacity
            run = min(state[HEAD] - entry, capacity - slot)
            for index in range(run):
                bits = differing_bits(code, 8 * view, codes, (slot + index) * words + 8 * view)
                if bits <= widest:
                    _tally(view, bits, entry + index, True, state, tally)
            entry += run
        for index in range(older if present else 0):
            bits = differing_bits(code, 8 * view, codes, table[index] + 8 * view)
            if bits <= widest:
                _tally(view, bits, ballots[index], False, state, tally)

    for rule in range(tally.shape[0]):
        needed = state[RULES + 4 * rule + 1]
        if tally[rule, 0] >= needed:
            return NEAR if needed == 1 else CROWD, tally[rule, 1] & 0xFFFFFFFF
    return PASSED, 0


@kernel(writes("int64", 2), writes("int64"), "int64")
def expire(entries: Numbers, state: Numbers, cutoff: int) -> None:
    """Move the tail past every entry from `cutoff` or before."""
    low, high = state[TAIL], state[HEAD]
    if low < high and entries[low % state[CAPACITY], TIME] <= cutoff:
        while low < high:
            middle = (low + high) // 2
            if entries[middle % state[CAPACITY], TIME] <= cutoff:
                low = middle + 1
            else:
                high = middle
        state[TAIL] = low


@kernel(writes("uint32"), writes("uint32"), writes("int64"))
def rebuild(heads: Words, postings: Words, state: Numbers) -> None:
    """Link every live entry into an empty table."""
    for entry in range(state[TAIL], state[HEAD]):
        if entry + 1 < state[HEAD]:
            start = (entry + 1) % state[CAPACITY] * state[TOKENS]
            for column in range(state[TOKENS]):
                prefetch(heads, _bucket(postings[2 * (start + column)], heads))
        _link(entry, heads, postings, state)
        _prune(
            postings[2 * (entry % state[CAPACITY] * state[TOKENS] + entry % state[TOKENS])],
            heads,
            postings,
            state,
        )


@kernel(
    *(reads("uint32"), "int64", "int64", "int64"),
    *(writes("uint32"), writes("uint32"), writes("int64", 2), writes("uint64"), writes("int64")),
)
def observe(
    sketch: Words,
    now: int,
    cutoff: int,
    most: int,
    heads: Words,
    postings: Words,
    entries: Numbers,
    codes: Codes,
    state: Numbers,
) -> tuple[bool, int, int, int, int]:
    """Match and record. Gives flagged, overlap, query id, match id, and a reason or FULL (grow the ring)."""
    expire(entries, state, cutoff)
    tokens, capacity, depth = state[TOKENS], state[CAPACITY], state[DEPTH]
    if (state[HEAD] - state[TAIL] == capacity and capacity < most) or (
        state[HEAD] + 1
    ) * tokens >= 0xFFFFFFFF:
        return False, 0, 0, 0, FULL

    for column in range(tokens):
        prefetch(heads, _bucket(sketch[column], heads))
    search = np.empty((4 + depth, tokens), np.uint32)
    size = 0
    for column in range(tokens):
        search[0, column] = heads[_bucket(sketch[column], heads)] if sketch[column] else 0
        search[1, column] = 0
    for column in range(1, 1 + state[HASHES]):
        size += sketch[column] != 0
    _walk(sketch, 0, 1 + size, 1, postings, state, search)
    state[LAST_ID] += 1

    if search[1, 0]:
        _walk(sketch, 0, 1, depth, postings, state, search)
        for row in range(search[1, 0]):
            earlier = entries[_entry(search[3 + row, 0], state) % capacity]
            if earlier[FLAGGED] >> 1 == sketch[-1]:
                flagged = earlier[FLAGGED] & 1 == 1 or state[ALLOW_REPEATS] == 0
                return flagged, size, state[LAST_ID], earlier[ID], REPEAT

    scratch = np.empty(5 * depth * tokens, np.int64)
    ballots, table = scratch[: depth * tokens], scratch[depth * tokens :]
    flagged, overlap, match = _best_match(sketch, size, postings, state, search, table, ballots)
    reason = OVERLAP if flagged else PASSED
    words = codes.size // capacity
    if words:
        code = sketch[tokens:-1].copy().view(np.uint64)
        if not flagged:
            tally = np.zeros(((state.size - RULES) // 4, 2), np.int64)
            reason, match = _crowded(sketch, code, codes, postings, state, search, table, ballots, tally)
            flagged = reason != PASSED
        for at in range(words):
            codes[state[HEAD] % capacity * words + at] = code[at]
    match_id = entries[match % capacity, ID] if flagged else 0

    entry, slot = state[HEAD], state[HEAD] % capacity
    # Should the clock step back, the ring must still be in order of time.
    entries[slot, TIME] = max(now, entries[(entry - 1) % capacity, TIME])
    entries[slot, ID] = state[LAST_ID]
    entries[slot, FLAGGED] = np.int64(sketch[-1]) << 1 | flagged
    for column in range(tokens):
        postings[U64(2 * (slot * tokens + column))] = sketch[column]
    _link(entry, heads, postings, state)
    state[HEAD] = entry + 1
    state[TAIL] = max(state[TAIL], entry + 1 - capacity)
    # One token per query, chosen by the keyed digest, keeps every chain short and cannot be dodged.
    # A token whose list was read to its end has nothing to lose.
    column = sketch[-1] % tokens
    if search[0, column] >= _live(state)[0]:
        _prune(sketch[column], heads, postings, state)
    return flagged, overlap, state[LAST_ID], match_id, reason
