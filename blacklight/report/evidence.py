"""What a scan keeps for its report: where the flags fell, and a few queries of each attack."""

from __future__ import annotations

import array
from collections import Counter, OrderedDict
from dataclasses import dataclass, field
from typing import Any

from ..featurizer import Featurizer
from ..verdict import Verdict
from .likeness import Shown, show, size_of

# The queries that passed are kept up to so many bytes, since any of them may turn out to begin an attack.
_MOST_PASSED_BYTES = 1 << 27
_MOST_ILLUSTRATED = 2000


@dataclass(frozen=True)
class Exhibit:
    source: str
    shown: Shown


@dataclass
class Attack:
    """`exhibits` are its first flagged query, one from about the middle, and its latest."""

    original: Exhibit | None
    positions: array.array[int] = field(default_factory=lambda: array.array("q"))
    reasons: Counter[str] = field(default_factory=Counter)
    exhibits: list[Exhibit] = field(default_factory=list)
    halfway: Exhibit | None = None


class Evidence:
    def __init__(self, featurizer: Featurizer) -> None:
        self.queries = 0
        self.attacks: dict[int, Attack] = {}
        self._featurizer = featurizer
        self._passed: OrderedDict[int, Exhibit] = OrderedDict()
        self._passed_bytes = 0
        self._illustrated: OrderedDict[int, Attack] = OrderedDict()

    def add(self, source: str, query: Any, verdict: Verdict) -> None:
        self.queries += 1
        exhibit = Exhibit(source, show(self._featurizer, query))
        if verdict.attack_id is None:
            self._passed[verdict.query_id] = exhibit
            self._passed_bytes += size_of(exhibit.shown)
            while self._passed_bytes > _MOST_PASSED_BYTES:
                self._passed_bytes -= size_of(self._passed.popitem(last=False)[1].shown)
            return
        attack = self.attacks.setdefault(verdict.attack_id, Attack(self._passed.get(verdict.match_id or 0)))
        attack.positions.append(self.queries)
        attack.reasons[verdict.reason or ""] += 1
        _illustrate(attack, exhibit)
        self._illustrated[verdict.attack_id] = attack
        if len(self._illustrated) > _MOST_ILLUSTRATED:
            smallest = min(self._illustrated, key=lambda name: len(self._illustrated[name].positions))
            dropped = self._illustrated.pop(smallest)
            dropped.original, dropped.exhibits, dropped.halfway = None, [], None


def _illustrate(attack: Attack, exhibit: Exhibit) -> None:
    size = len(attack.positions)
    if len(attack.exhibits) < 3:
        attack.exhibits.append(exhibit)
        return
    attack.exhibits[2] = exhibit
    # At each doubling, the query that was put by at the last one is half-way through.
    if size & (size - 1) == 0:
        attack.exhibits[1], attack.halfway = attack.halfway or attack.exhibits[1], exhibit
