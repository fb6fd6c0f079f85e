"""`redis://`: a history shared by workers on many machines.

A batch of any size takes at most four round trips, or five on a cluster:

1. The ledger numbers the queries and recognises exact repeats.
2. The shards record the new sketches and give their lists (twice on a cluster).
3. The candidates are fetched, and the worker decides.
4. The outcomes are written down.

Between 1 and 4 an entry is undecided, and stays so if its worker dies. A repeat that finds it undecided
goes through steps 2 to 4 on its behalf. So a repeat never passes on trust, and an honest retry after an
outage is not refused.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

from ..errors import ConfigError
from ..verdict import Verdict
from .base import Rules, Sketch, Store
from .matching import Entry, Recent, candidates, decide
from .redis_client import Client
from .redis_ledger import FLAGGED, UNDECIDED, Admission, Ledger, Ticket
from .redis_shards import Shards
from .uri import RedisLocation

# Lists hold entry numbers modulo 2^32, and dead ones stay until they are swept.
_MOST_ENTRIES = 1_000_000_000


class RedisStore(Store):
    def __init__(self, location: RedisLocation, rules: Rules) -> None:
        if rules.max_entries > _MOST_ENTRIES:
            raise ConfigError(f"max_entries can be at most {_MOST_ENTRIES:,} in Redis")
        self._rules = rules
        self._client = Client(location)
        self._ledger = Ledger(self._client, location, rules)
        self._shards = Shards(self._client, location, rules)

    def observe(self, sketches: Sequence[Sketch]) -> list[Verdict]:
        with self._client.turn():
            return self._observe(sketches)

    def __len__(self) -> int:
        with self._client.turn():
            return self._ledger.admit([]).live

    def ping(self) -> None:
        with self._client.turn():
            self._ledger.admit([])
            self._shards.ping()

    def close(self) -> None:
        self._client.close()

    def _observe(self, sketches: Sequence[Sketch]) -> list[Verdict]:
        admission = self._ledger.admit(sketches)
        queries = list(zip(sketches, admission.tickets, strict=True))
        undecided: dict[int, tuple[Sketch, Ticket]] = {}
        for sketch, ticket in queries:
            if ticket.outcome == UNDECIDED:
                undecided.setdefault(ticket.number, (sketch, ticket))
        verdicts = self._decide(list(undecided.values()), admission) if undecided else {}
        outcomes = self._settle(undecided, verdicts, admission.epoch)
        return [
            verdicts[ticket.number]
            if ticket.query_id == ticket.first_id
            else self._repeat(sketch, ticket, max(ticket.outcome, outcomes.get(ticket.number, UNDECIDED)))
            for sketch, ticket in queries
        ]

    def _decide(self, queries: Sequence[tuple[Sketch, Ticket]], admission: Admission) -> dict[int, Verdict]:
        sketches, tickets = [sketch for sketch, _ in queries], [ticket for _, ticket in queries]
        all_lists = self._shards.post(sketches, tickets, admission)
        wanted: set[int] = set()
        for (sketch, ticket), lists in zip(queries, all_lists, strict=True):
            wanted |= candidates(sketch, lists, self._rules, self._recent(ticket))
        entries, ids = self._shards.fetch(wanted.difference(ticket.number for ticket in tickets))
        for sketch, ticket in queries:
            entries[ticket.number], ids[ticket.number] = Entry(sketch, False), ticket.first_id

        verdicts = {}
        for (sketch, ticket), lists in zip(queries, all_lists, strict=True):
            verdict = decide(sketch, ticket.query_id, lists, entries, self._rules, self._recent(ticket))
            if (match := verdict.match_id) is not None:
                verdict = dataclasses.replace(
                    verdict, match_id=ids.get(match) or ticket.window.query_id(match)
                )
            verdicts[ticket.number], entries[ticket.number] = verdict, Entry(sketch, verdict.flagged)
        return verdicts

    def _recent(self, ticket: Ticket) -> Recent | None:
        return ticket.window.recent(ticket.floor, ticket.head, ticket.number) if self._rules.crowds else None

    def _settle(
        self, queries: Mapping[int, tuple[Sketch, Ticket]], verdicts: Mapping[int, Verdict], epoch: bytes
    ) -> dict[int, int]:
        """Write the verdicts down, and give the outcome that stands for each entry."""
        decisions = [(queries[number][0], number, verdict.flagged) for number, verdict in verdicts.items()]
        calls = self._ledger.settle(epoch, decisions)
        replies = self._client.run(calls + self._shards.flag(n for n in verdicts if verdicts[n].flagged))
        return dict(zip(verdicts, b"".join(replies[: len(calls)]), strict=True))

    def _repeat(self, sketch: Sketch, ticket: Ticket, outcome: int) -> Verdict:
        lists = [[ticket.first_id], *[[]] * (self._rules.tokens - 1)]
        entries = {ticket.first_id: Entry(sketch, outcome == FLAGGED)}
        return decide(sketch, ticket.query_id, lists, entries, self._rules)
