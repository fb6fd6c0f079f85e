"""Grouping the flagged queries of a log into attacks."""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import dataclass

from ..verdict import Verdict


@dataclass
class Group:
    """The flagged queries that lead back, match by match, to the query at `first`."""

    first: str
    last: str
    flagged: int = 0


class Grouper:
    def __init__(self) -> None:
        self.groups: list[Group] = []
        self._recent: OrderedDict[int, tuple[str, Group | None]] = OrderedDict()
        self._outside: dict[int, Group] = {}

    def add(self, source: str, verdict: Verdict) -> str | None:
        """Take the next query, and return the source of its match if that is known."""
        match, group = self._recent.get(verdict.match_id or 0, (None, None))
        if verdict.flagged:
            group = group or self._start(match, verdict.match_id or 0)
            group.flagged += 1
            group.last = source
        self._recent[verdict.query_id] = (source, group)
        return match

    def keep_newest(self, count: int) -> None:
        """Forget the queries that the history has forgotten too, so that memory stays bounded."""
        while len(self._recent) > count:
            self._recent.popitem(last=False)

    def _start(self, match: str | None, match_id: int) -> Group:
        if match is None and match_id in self._outside:
            return self._outside[match_id]
        group = Group(match or f"query {match_id} of the stored history", "")
        if match is None:
            self._outside[match_id] = group
        else:
            self._recent[match_id] = (match, group)
        self.groups.append(group)
        return group
