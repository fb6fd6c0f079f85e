"""The rule by which every store reaches its verdict. `kernels.index` is its compiled twin."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..verdict import Verdict
from .base import DEPTH, SHORTLIST, Rules, Sketch

# For each token of a sketch, the ids of the newest DEPTH live entries that hold it, newest first.
Lists = Sequence[Sequence[int]]


@dataclass(frozen=True)
class Entry:
    sketch: Sketch
    flagged: bool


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
    votes = Counter(entry for ids in lists for entry in ids)
    ends = [ids[-1] for ids in lists if len(ids) == DEPTH]

    def rank(entry: int) -> tuple[bool, int, int]:
        # A full list may hold an older entry past its end.
        most = votes[entry] + sum(entry < end for end in ends)
        return _enough(most, size, rules), votes[entry], entry

    return sorted(votes, key=rank, reverse=True)[:SHORTLIST]


def candidates(sketch: Sketch, lists: Lists, rules: Rules) -> set[int]:
    """The entries that `decide` may look at, so that a store can fetch them in one go."""
    size, by_hash = len(_hashes(sketch, rules)), lists[1 : 1 + rules.hashes]
    return {*lists[0], *_leader(by_hash, size, rules), *_shortlist(by_hash, size, rules)}


def decide(
    sketch: Sketch, query_id: int, lists: Lists, entries: Mapping[int, Entry], rules: Rules
) -> Verdict:
    """The verdict on a sketch. An id that is missing from `entries` has aged out."""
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
    return Verdict(False, overlap, query_id, None, None)
