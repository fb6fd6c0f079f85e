"""A worker's copy of a shared history's latest codes, which the hardened profile scans for every query."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .base import RECENT, Rules, Sketch
from .matching import Recent

_WORD, _ID = np.dtype("<u4"), np.dtype("<i8")


def code_of(sketch: Sketch, rules: Rules) -> bytes:
    return sketch[rules.tokens : -1].astype(_WORD, copy=False).tobytes()


@dataclass(frozen=True, eq=False)
class Window:
    """Consecutive entries from number `first`. A store hands them over as rows: a query id, then a code."""

    first: int
    ids: NDArray[np.int64]
    codes: NDArray[np.uint32]

    @classmethod
    def empty(cls, rules: Rules) -> Self:
        return cls(0, np.empty(0, _ID), np.empty((0, rules.code_words), _WORD))

    @property
    def end(self) -> int:
        return self.first + len(self.ids)

    @property
    def last_row(self) -> bytes:
        """A store that lacks this under `end - 1` has been emptied or set back, or has moved on."""
        return self.ids[-1:].tobytes() + self.codes[-1:].tobytes()

    def extended(self, first: int, rows: bytes, continues: bool) -> Window:
        """With the rows from entry `first` added or, unless they continue this window, in its place."""
        if continues and not rows:
            return self
        words = np.frombuffer(rows, _WORD).reshape(-1, 2 + self.codes.shape[1])
        kept = slice(-RECENT, None) if continues else slice(0)
        return Window(
            first - len(self.ids[kept]),
            np.concatenate([self.ids[kept], words[:, :2].copy().view(_ID).ravel()]),
            np.concatenate([self.codes[kept], words[:, 2:]]),
        )

    def recent(self, floor: int, end: int, own: int) -> Recent:
        """What the query that is entry `own` sees, when the entries from `floor` to `end - 1` are live."""
        first = min(end, max(floor, end - RECENT, self.first))
        codes = self.codes[first - self.first : end - self.first]
        if first <= own < end:
            # An entry that is decided late must not find itself. Its opposite is as far away as can be.
            codes = codes.copy()
            codes[own - first] = ~codes[own - first]
        return Recent(first, codes)

    def query_id(self, number: int) -> int:
        return int(self.ids[number - self.first])
