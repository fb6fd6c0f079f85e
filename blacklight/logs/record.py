"""One entry of a query log."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Record:
    """A query and its place, or the reason that the entry at that place could not be read."""

    source: str
    query: Any = None
    error: str | None = None
