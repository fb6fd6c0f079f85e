"""`memory://`: a history inside one process."""

from __future__ import annotations

import os
import threading
import time
import weakref
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import ConfigError
from ..kernels import index
from ..verdict import Verdict
from .base import DEPTH, SHORTLIST, Rules, Sketch, Store

_FIRST_CAPACITY = 256
# Postings are numbered in 32 bits. Half of the range is left for numbering between two rebuilds.
_MOST_POSTINGS = 1 << 31


@dataclass(frozen=True, eq=False)
class History:
    """The live entries, oldest first, in a form that does not depend on how they are indexed.

    Attributes:
        times: When each entry was recorded, in nanoseconds since 1970.
        last_id: The last query id that was given out.
    """

    sketches: NDArray[np.uint32]
    ids: NDArray[np.int64]
    times: NDArray[np.int64]
    flagged: NDArray[np.bool_]
    last_id: int


class MemoryStore(Store):
    """A ring of entries that grows by half at a time, up to `max_entries`."""

    def __init__(self, rules: Rules) -> None:
        if rules.max_entries * rules.tokens > _MOST_POSTINGS:
            raise ConfigError(f"max_entries can be at most {_MOST_POSTINGS // rules.tokens:,} in memory://")
        self._rules = rules
        self._lifetime = 1 << 62 if rules.ttl is None else min(round(rules.ttl * 1e9), 1 << 62)
        self._lock = threading.Lock()
        self._install(np.empty((0, rules.tokens), np.uint32), np.empty((0, index.REST), np.int64), 0)
        with _registry_lock:
            _stores.add(self)

    def observe(self, sketches: Sequence[Sketch]) -> list[Verdict]:
        verdicts = []
        most = self._rules.max_entries
        with self._lock:
            now = time.time_ns()
            for sketch in sketches:
                while True:
                    flagged, overlap, query_id, match_id, reason = index.observe(
                        sketch,
                        now,
                        now - self._lifetime,
                        most,
                        self._heads,
                        self._postings,
                        self._entries,
                        self._state,
                    )
                    if reason != index.FULL:
                        break
                    self._install(*self._live_rows())
                verdicts.append(Verdict(flagged, overlap, query_id, match_id or None, index.REASONS[reason]))
        return verdicts

    def __len__(self) -> int:
        with self._lock:
            return len(self._live_numbers())

    def export(self) -> History:
        with self._lock:
            tokens, rows, last_id = self._live_rows()
        marks = rows[:, index.FLAGGED]
        code = np.ascontiguousarray(rows[:, index.REST :]).view(np.uint32)
        sketches = np.hstack([tokens, code, (marks >> 1).astype(np.uint32)[:, None]])
        return History(sketches, rows[:, index.ID], rows[:, index.TIME], marks & 1 == 1, last_id)

    def restore(self, history: History) -> None:
        """Replace all entries. Past `max_entries`, the oldest are left out."""
        tokens, newest = self._rules.tokens, slice(-self._rules.max_entries, None)
        marks = history.sketches[:, -1].astype(np.int64) << 1 | history.flagged
        code = np.ascontiguousarray(history.sketches[:, tokens:-1]).view(np.int64)
        rows = np.column_stack([history.ids, np.maximum.accumulate(history.times), marks, code])
        with self._lock:
            self._install(history.sketches[newest, :tokens], rows[newest], history.last_id)

    def _live_numbers(self) -> range:
        index.expire(self._entries, self._state, time.time_ns() - self._lifetime)
        return range(self._state[index.TAIL], self._state[index.HEAD])

    def _live_rows(self) -> tuple[NDArray[np.uint32], NDArray[np.int64], int]:
        live = self._live_numbers()
        slots = np.arange(live.start, live.stop) % len(self._entries)
        tokens = self._postings.reshape(len(self._entries), -1, 2)[slots, :, 0]
        return tokens, self._entries[slots], int(self._state[index.LAST_ID])

    def _install(self, tokens: NDArray[np.uint32], rows: NDArray[np.int64], last_id: int) -> None:
        """Build a new ring. The old one stays in use until the new one is whole."""
        rules, count = self._rules, len(rows)
        capacity = min(rules.max_entries, max(_FIRST_CAPACITY, count * 3 // 2))
        postings = np.zeros((capacity, rules.tokens, 2), np.uint32)
        postings[:count, :, 0] = tokens
        entries = np.zeros((capacity, index.REST + rules.code_words // 2), np.int64)
        entries[:count, : rows.shape[1]] = rows
        heads = np.zeros(capacity * rules.tokens, np.uint32)
        matching = (rules.tokens, rules.hashes, rules.threshold, rules.allow_repeats, DEPTH, SHORTLIST)
        state = np.array([0, count, last_id, capacity, *matching], np.int64)
        index.rebuild(heads, postings.ravel(), state)
        self._heads, self._postings, self._entries, self._state = heads, postings.ravel(), entries, state


# A fork waits for every check in progress, so that the child gets whole entries and free locks.
_stores: weakref.WeakSet[MemoryStore] = weakref.WeakSet()
_registry_lock = threading.Lock()
_held: list[MemoryStore] = []


def _before_fork() -> None:
    _registry_lock.acquire()
    _held.extend(_stores)
    for store in _held:
        store._lock.acquire()


def _after_fork() -> None:
    while _held:
        _held.pop()._lock.release()
    _registry_lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)
