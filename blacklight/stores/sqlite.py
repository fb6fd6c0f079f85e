"""`sqlite:///`: a durable history, shared by the processes of one machine.

Entries are numbered in order of arrival, and those from `floor` to `head - 1` are live. Moving the floor
forgets an entry at once. Its rows are deleted a little later, a few with each check.
"""

from __future__ import annotations

import bisect
import dataclasses
import functools
import sqlite3
import struct
import time
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from ..verdict import Verdict
from .base import DEPTH, RECENT, Rules, Sketch, Store
from .matching import Entry, Recent, candidates, decide
from .sqlite_file import POLL, SqliteFile
from .uri import SqliteLocation
from .window import Window

# A large batch is cut into transactions, so that other workers get their turn.
_PER_TRANSACTION = 128
_PER_STATEMENT = 900
_TOKENS = 1 << 32
_WORD = np.dtype("<u4")
_OLDER = [struct.Struct(f"<{count}q") for count in range(DEPTH)]


class SqliteStore(Store):
    def __init__(self, location: SqliteLocation, rules: Rules) -> None:
        self._rules = rules
        self._file = SqliteFile(location, rules)
        self._window = Window.empty(rules)

    def observe(self, sketches: Sequence[Sketch]) -> list[Verdict]:
        verdicts: list[Verdict] = []
        for start in range(0, len(sketches), _PER_TRANSACTION):
            if start:
                time.sleep(2 * POLL)
            work = functools.partial(self._observe, sketches[start : start + _PER_TRANSACTION])
            # The window is kept only once its rows are committed.
            decided, self._window = self._file.transact(work, write=True)
            verdicts += decided
        return verdicts

    def __len__(self) -> int:
        return self._file.transact(lambda connection: self._begin(connection).live, write=False)

    def ping(self) -> None:
        self._file.transact(lambda connection: None, write=True)

    def close(self) -> None:
        self._file.close()

    def _begin(self, connection: sqlite3.Connection) -> _Transaction:
        return _Transaction(connection, self._rules, self._window)

    def _observe(
        self, sketches: Sequence[Sketch], connection: sqlite3.Connection
    ) -> tuple[list[Verdict], Window]:
        transaction = self._begin(connection)
        verdicts = [transaction.observe(sketch) for sketch in sketches]
        transaction.finish(len(sketches))
        return verdicts, transaction.window


class _Transaction:
    def __init__(self, connection: sqlite3.Connection, rules: Rules, window: Window) -> None:
        self._connection, self._rules, self.window = connection, rules, window
        state: Sequence[int] = connection.execute("SELECT * FROM state").fetchone()
        self._last_id, self._base, self._first_floor, self._head, latest, self._cursor, self._debt = state
        now = time.time_ns()
        # Should the clock step back, the entries must still be in order of time.
        self._time = max(now, latest)
        self._floor = max(self._first_floor, self._head - rules.max_entries)
        if rules.ttl is not None:
            self._expire(now - round(min(rules.ttl, 1e10) * 1e9))

    @property
    def live(self) -> int:
        return self._head - self._floor

    def observe(self, sketch: Sketch) -> Verdict:
        rules = self._rules
        tokens = sketch[: rules.tokens].tolist()
        found = self._lists(tokens)
        lists = [found.get(token, ()) for token in tokens]
        recent = self._recent() if rules.crowds else None
        wanted, entries, ids = candidates(sketch, lists, rules, recent), {}, {}
        select = "SELECT number, id, flagged, sketch FROM entries WHERE number"
        for number, query_id, flagged, words in self._select(select, wanted):
            entries[number], ids[number] = Entry(np.frombuffer(words, _WORD), bool(flagged)), query_id
        self._last_id += 1
        verdict = decide(sketch, self._last_id, lists, entries, rules, recent)
        if verdict.reason != "repeat":
            self._record(sketch, verdict.flagged, dict(zip(tokens, lists, strict=True)))
        if (match := verdict.match_id) is None:
            return verdict
        return dataclasses.replace(verdict, match_id=ids.get(match) or self.window.query_id(match))

    def finish(self, checks: int) -> None:
        """Delete a ration of what is dead, so that no check pays for a whole burst, and save the state."""
        execute = self._connection.execute
        if self._base < self._floor:
            self._base = min(self._floor, self._base + 32 + 2 * checks)
            execute("DELETE FROM entries WHERE number < ?", [self._base])
        # Deleting an entry's own lists would change a page for each. A sweep in order of token changes few.
        # It goes round twice in the time that the history takes to turn over.
        deaths = self._floor - self._first_floor
        self._debt = min(_TOKENS, self._debt + 2 * _TOKENS * deaths // (self.live + 1))
        if self._debt:
            end = min(_TOKENS, self._cursor + self._debt)
            ration = 4 * (checks + 1) * self._rules.tokens
            select = "SELECT token FROM lists WHERE token >= ? AND token < ? ORDER BY token LIMIT 1 OFFSET ?"
            (end,) = execute(select, [self._cursor, end, ration]).fetchone() or (end,)
            delete = "DELETE FROM lists WHERE token >= ? AND token < ? AND newest < ?"
            execute(delete, [self._cursor, end, self._floor])
            self._cursor, self._debt = end % _TOKENS, self._debt - (end - self._cursor)
        state = self._last_id, self._base, self._floor, self._head, self._time, self._cursor, self._debt
        execute(
            "UPDATE state SET (last_id, base, floor, head, latest, cursor, debt) = (?,?,?,?,?,?,?)", state
        )

    def _expire(self, cutoff: int) -> None:
        def arrival(number: int) -> int:
            row = self._connection.execute("SELECT time FROM entries WHERE number = ?", [number]).fetchone()
            return int(row[0]) if row else cutoff

        stride = 1
        while stride <= self.live and arrival(self._floor + stride - 1) <= cutoff:
            self._floor, stride = self._floor + stride, stride * 2
        unsure = range(self._floor, min(self._floor + stride - 1, self._head))
        self._floor += bisect.bisect_right(unsure, cutoff, key=arrival)

    def _recent(self) -> Recent:
        first, known = max(self._floor, self._head - RECENT), self.window
        rows = self._rows(known.end - 1) if known.first <= first < known.end else []
        if rows[:1] == [known.last_row]:
            self.window = known.extended(known.end, b"".join(rows[1:]), True)
        else:
            self.window = known.extended(first, b"".join(self._rows(first)), False)
        return self.window.recent(self._floor, self._head, self._head)

    def _rows(self, first: int) -> list[bytes]:
        select = "SELECT id, substr(sketch, ?, ?) FROM entries WHERE number >= ? ORDER BY number"
        found = self._connection.execute(
            select, [1 + 4 * self._rules.tokens, 4 * self._rules.code_words, first]
        )
        return [query_id.to_bytes(8, "little") + code for query_id, code in found]

    def _lists(self, tokens: Sequence[int]) -> dict[int, Sequence[int]]:
        floor = self._floor
        lists: dict[int, Sequence[int]] = {}
        for token, newest, older in self._select(
            "SELECT token, newest, older FROM lists WHERE token", tokens
        ):
            numbers = (newest, *_OLDER[len(older) // 8].unpack(older)) if older else (newest,)
            lists[token] = numbers if numbers[-1] >= floor else [n for n in numbers if n >= floor]
        return lists

    def _record(self, sketch: Sketch, flagged: bool, lists: dict[int, Sequence[int]]) -> None:
        number, words = self._head, sketch.astype(_WORD, copy=False).tobytes()
        row = number, self._last_id, self._time, flagged, words
        self._connection.execute("INSERT INTO entries VALUES (?, ?, ?, ?, ?)", row)
        lists.pop(0, None)
        rows = [
            (token, number, _OLDER[min(len(older), DEPTH - 1)].pack(*older[: DEPTH - 1]) if older else None)
            for token, older in lists.items()
        ]
        self._connection.executemany("INSERT OR REPLACE INTO lists VALUES (?, ?, ?)", rows)
        self._head += 1
        self._floor = max(self._floor, self._head - self._rules.max_entries)

    def _select(self, statement: str, keys: Collection[int]) -> Iterator[Any]:
        ordered = list(keys)
        for start in range(0, len(ordered), _PER_STATEMENT):
            part = ordered[start : start + _PER_STATEMENT]
            yield from self._connection.execute(f"{statement} IN (?{',?' * (len(part) - 1)})", part)
