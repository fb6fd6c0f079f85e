"""The rule by which every store reaches its verdict. `kernels.index` is its compiled twin."""

from __future__ import annotations

from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ..kernels.coarse import distances
from ..verdict import Verdict
from .base import CELL_DEPTH, DEPTH, GLANCE, SHORTLIST, Rules, Sketch

# For each token of a sketch, the ids of the newest DEPTH live entries that hold it, newest first.
Lists = Sequence[Sequence[int]]


@dataclass(frozen=True)
class Entry:
    sketch: Sketch
    flagged: bool


@dataclass(frozen=True)
class Recent:
    """The codes of the last RECENT live entries before a query, oldest first, and the id of the oldest."""

    first: int
    codes: NDArray[np.uint32]


def _hashes(sketch: Sketch, rules: Rules) -> set[int]:
    return set(sketch[1 : 1 + rules.hashes].tolist()) - {0}


def _enough(shared: int, size: int, rules: Rules) -> bool:
    """A fingerprint that is not full has its threshold scaled down with it."""
    return shared * rules.hashes > rules.threshold * size


def _leader(lists: Lists, size: int, rules: Rules) -> list[int]:
    """The entry that heads so many lists that it probably matches. Under attack this settles most queries."""
    heads = Counter(ids[0] for ids in lists if ids)
    best = max(heads, key=lambda entry: (heads[entry], entry), default=None)
    return [best] if best is not None and _enough(heads[best], size, rules) else []


def _shortlist(lists: Lists, size: int, rules: Rules) -> list[int]:
    """Entries that could match come first, then those in most lists, then the newest."""
    votes = Counter(chain.from_iterable(ids[:GLANCE] for ids in lists))
    most, leader = max(zip(votes.values(), votes, strict=True), default=(0, None))
    if not _enough(most + sum(len(ids) >= GLANCE for ids in lists), size, rules):
        # Nothing can match, whatever lies deeper. One comparison gives the verdict an overlap.
        return [] if leader is None else [leader]
    votes = Counter(chain.from_iterable(lists))
    # A full list may hold an older entry past its end, which counts towards the votes that it could have.
    ends = sorted(ids[-1] for ids in lists if len(ids) == DEPTH)
    needed = rules.threshold * size // rules.hashes + 1 - len(ends)
    ranks = [(count - bisect_right(ends, entry) >= needed, count, entry) for entry, count in votes.items()]
    return [entry for _, _, entry in sorted(ranks, reverse=True)[:SHORTLIST]]


def _older_cellmates(lists: Lists, recent: Recent | None, rules: Rules) -> set[int]:
    cellmates = {entry for ids in lists[1 + rules.hashes :] for entry in ids[:CELL_DEPTH]}
    return {entry for entry in cellmates if recent is None or entry < recent.first}


def _crowded(
    sketch: Sketch, lists: Lists, entries: Mapping[int, Entry], recent: Recent, rules: Rules
) -> tuple[int, str] | None:
    """The nearest entry under the first rule that fires, the newest of equals, and the reason."""
    code = _as_words(sketch[rules.tokens : -1].copy())
    older = sorted(_older_cellmates(lists, recent, rules) & entries.keys())
    codes = np.array([entries[entry].sketch[rules.tokens : -1] for entry in older], np.uint32)
    bits = np.hstack([distances(code, _as_words(codes)), distances(code, _as_words(recent.codes))])
    views = code.reshape(rules.views, -1)
    for crowd in rules.crowds:
        apart = bits[crowd.view, len(older) if crowd.recent else 0 :]
        if views[crowd.view].any() and np.count_nonzero(apart <= crowd.bits) >= crowd.count:
            place = bits.shape[1] - 1 - int(apart[::-1].argmin())
            nearest = older[place] if place < len(older) else recent.first + place - len(older)
            return nearest, "near" if crowd.count == 1 else "crowd"
    return None


def _as_words(codes: NDArray[np.uint32]) -> NDArray[np.uint64]:
    return codes.ravel().view(np.uint64)


def candidates(sketch: Sketch, lists: Lists, rules: Rules, recent: Recent | None = None) -> set[int]:
    """The entries that `decide` may look at, so that a store can fetch them in one go."""
    size, by_hash = len(_hashes(sketch, rules)), lists[1 : 1 + rules.hashes]
    return {
        *lists[0],
        *_leader(by_hash, size, rules),
        *_shortlist(by_hash, size, rules),
        *_older_cellmates(lists, recent, rules),
    }


def decide(
    sketch: Sketch,
    query_id: int,
    lists: Lists,
    entries: Mapping[int, Entry],
    rules: Rules,
    recent: Recent | None = None,
) -> Verdict:
    """The verdict on a sketch. An id that is missing from `entries` has aged out.

    The hardened profile needs `recent`, and may name one of its entries as the match.
    """
    hashes, by_hash = _hashes(sketch, rules), lists[1 : 1 + rules.hashes]
    for earlier in lists[0]:
        entry = entries.get(earlier)
        if entry is not None and entry.sketch[-1] == sketch[-1]:
            return Verdict(entry.flagged or not rules.allow_repeats, len(hashes), query_id, earlier, "repeat")

    overlap = 0
    for search in (_leader, _shortlist):
        best, match_id = (False, 0), None
        for earlier in search(by_hash, len(hashes), rules):
            if earlier in entries:
                theirs = _hashes(entries[earlier].sketch, rules)
                shared = len(hashes & theirs)
                result = (_enough(shared, max(len(hashes), len(theirs)), rules), shared)
                if result > best:
                    best, match_id = result, earlier
        matched, overlap = best
        if matched:
            return Verdict(True, overlap, query_id, match_id, "overlap")
    if rules.crowds:
        assert recent is not None
        if crowded := _crowded(sketch, lists, entries, recent, rules):
            return Verdict(True, overlap, query_id, *crowded)
    return Verdict(False, overlap, query_id, None, None)
