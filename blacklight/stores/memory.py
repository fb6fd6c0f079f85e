"""`memory://`: a history inside one process."""

from __future__ import annotations

import os
import threading
import time
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import ConfigError
from ..kernels import index
from ..verdict import Verdict
from .base import CELL_DEPTH, DEPTH, GLANCE, RECENT, SHORTLIST, Rules, Sketch, Store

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


class _Ring(NamedTuple):
    """The arrays of `kernels.index`."""

    heads: NDArray[np.uint32]
    postings: NDArray[np.uint32]
    entries: NDArray[np.int64]
    codes: NDArray[np.uint64]
    state: NDArray[np.int64]


class MemoryStore(Store):
    """A ring of entries that grows by half at a time, up to `max_entries`."""

    def __init__(self, rules: Rules) -> None:
        if rules.max_entries * rules.tokens > _MOST_POSTINGS:
            raise ConfigError(f"max_entries can be at most {_MOST_POSTINGS // rules.tokens:,} in memory://")
        self._rules = rules
        self._lifetime = 1 << 62 if rules.ttl is None else min(round(rules.ttl * 1e9), 1 << 62)
        self._lock = threading.Lock()
        self._install(
            np.empty((0, rules.tokens), np.uint32),
            np.empty((0, index.COLUMNS), np.int64),
            np.empty((0, rules.code_words // 2), np.uint64),
            0,
        )
        with _registry_lock:
            _stores.add(self)

    def observe(self, sketches: Sequence[Sketch]) -> list[Verdict]:
        verdicts = []
        most = self._rules.max_entries
        with self._lock:
            now = time.time_ns()
            cutoff = now - self._lifetime
            for sketch in sketches:
                while (result := index.observe(sketch, now, cutoff, most, *self._ring))[4] == index.FULL:
                    self._install(*self._live_rows())
                flagged, overlap, query_id, match_id, reason = result
                verdicts.append(Verdict(flagged, overlap, query_id, match_id or None, index.REASONS[reason]))
        return verdicts

    def __len__(self) -> int:
        with self._lock:
            return len(self._live_numbers())

    def export(self) -> History:
        with self._lock:
            tokens, rows, codes, last_id = self._live_rows()
        marks = rows[:, index.FLAGGED]
        sketches = np.hstack([tokens, codes.view(np.uint32), (marks >> 1).astype(np.uint32)[:, None]])
        return History(sketches, rows[:, index.ID], rows[:, index.TIME], marks & 1 == 1, last_id)

    def restore(self, history: History) -> None:
        """Replace all entries. Past `max_entries`, the oldest are left out."""
        tokens, newest = self._rules.tokens, slice(-self._rules.max_entries, None)
        marks = history.sketches[:, -1].astype(np.int64) << 1 | history.flagged
        codes = np.ascontiguousarray(history.sketches[newest, tokens:-1]).view(np.uint64)
        rows = np.column_stack([history.ids, np.maximum.accumulate(history.times), marks])
        with self._lock:
            self._install(history.sketches[newest, :tokens], rows[newest], codes, history.last_id)

    def _live_numbers(self) -> range:
        ring = self._ring
        index.expire(ring.entries, ring.state, time.time_ns() - self._lifetime)
        return range(ring.state[index.TAIL], ring.state[index.HEAD])

    def _live_rows(self) -> tuple[NDArray[np.uint32], NDArray[np.int64], NDArray[np.uint64], int]:
        ring, live = self._ring, self._live_numbers()
        capacity = len(ring.entries)
        slots = np.arange(live.start, live.stop) % capacity
        tokens = ring.postings.reshape(capacity, -1, 2)[slots, :, 0]
        codes = ring.codes.reshape(capacity, self._rules.code_words // 2)[slots]
        return tokens, ring.entries[slots], codes, int(ring.state[index.LAST_ID])

    def _install(
        self, tokens: NDArray[np.uint32], rows: NDArray[np.int64], codes: NDArray[np.uint64], last_id: int
    ) -> None:
        """Build a new ring. The old one stays in use until the new one is whole."""
        rules, count = self._rules, len(rows)
        capacity = min(rules.max_entries, max(_FIRST_CAPACITY, count * 3 // 2))
        state = [
            0,
            count,
            last_id,
            capacity,
            rules.tokens,
            rules.hashes,
            rules.threshold,
            rules.allow_repeats,
        ]
        state += [DEPTH, SHORTLIST, GLANCE, RECENT, CELL_DEPTH]
        for crowd in rules.crowds:
            state += [crowd.view, crowd.count, crowd.bits, crowd.recent]
        ring = _Ring(
            heads=np.zeros(capacity * rules.tokens, np.uint32),
            postings=np.zeros(2 * capacity * rules.tokens, np.uint32),
            entries=np.zeros((capacity, index.COLUMNS), np.int64),
            codes=_on_cache_line(capacity * codes.shape[1]),
            state=np.array(state, np.int64),
        )
        ring.postings[: 2 * tokens.size : 2] = tokens.ravel()
        ring.entries[:count] = rows
        ring.codes[: codes.size] = codes.ravel()
        index.rebuild(ring.heads, ring.postings, ring.state)
        self._ring = ring


def _on_cache_line(words: int) -> NDArray[np.uint64]:
    """Zeros that begin on a 64-byte boundary, so that each view of a code is one load."""
    spare = np.zeros(words + 8, np.uint64)
    return spare[-spare.ctypes.data % 64 // 8 :][:words]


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
