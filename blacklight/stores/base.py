"""What a detector asks of a history."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import ConfigError
from ..parameters import CELLS_PER_VIEW, CODE_BITS, Crowd
from ..verdict import Verdict

# All that a store learns of a query, as 32-bit words:
#
#     digest (low half) | hashes | cells | code | digest (high half)
#     `--------- tokens --------------'
#
# A store keeps a list of entries for each token. The hashes are in ascending order, padded with zeros, and
# 0 is never a token. The cells and the code are the hardened profile's, and otherwise have no width.
Sketch = NDArray[np.uint32]

# The bounds on a search: entries read from each list, and entries compared in full.
DEPTH = 32
SHORTLIST = 8
# So many entries from each list are usually enough to rule out a match.
GLANCE = 4
# The hardened profile compares the last RECENT entries, and CELL_DEPTH from each cell.
RECENT = 4096
CELL_DEPTH = 8


@dataclass(frozen=True, kw_only=True)
class Rules:
    """How a store matches and forgets. `matching.decide` spells the matching out.

    Attributes:
        signature: JSON values that every user of one history must agree on. The key is not among them.
    """

    hashes: int
    threshold: int
    allow_repeats: bool
    ttl: float | None
    max_entries: int
    signature: Mapping[str, Any]
    crowds: tuple[Crowd, ...] = ()

    @cached_property
    def views(self) -> int:
        return max((crowd.view + 1 for crowd in self.crowds), default=0)

    @cached_property
    def cells(self) -> int:
        return self.views * CELLS_PER_VIEW

    @cached_property
    def code_words(self) -> int:
        return self.views * CODE_BITS // 32

    @property
    def tokens(self) -> int:
        return 1 + self.hashes + self.cells

    @property
    def width(self) -> int:
        return self.tokens + self.code_words + 1

    def require_same(self, stored: Mapping[str, Any], place: str) -> None:
        """Refuse a history that was written with another key or other parameters."""
        differences = [
            "the key"
            if name == "key"
            else f"{name} (there {stored.get(name)!r}, here {self.signature.get(name)!r})"
            for name in sorted({*stored, *self.signature})
            if stored.get(name) != self.signature.get(name)
        ]
        if differences:
            raise ConfigError(
                f"the history in {place} differs from this detector in {', '.join(differences)}"
            )


class Store(ABC):
    """A history of sketches. It is safe to use from several threads."""

    @abstractmethod
    def observe(self, sketches: Sequence[Sketch]) -> list[Verdict]:
        """Match each sketch against all before it, and record it unless it is an exact repeat.

        Of two matching sketches that arrive at once, at most one passes.
        """

    @abstractmethod
    def __len__(self) -> int:
        """The number of entries that have not aged out."""

    def ping(self) -> None:  # noqa: B027
        """Raise StoreUnavailable unless the history can be reached."""

    def close(self) -> None:  # noqa: B027
        """Release connections and files."""
