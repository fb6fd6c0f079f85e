"""One entry of a query log, and the ways in which a whole log fails."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..errors import BlacklightError


@dataclass(frozen=True)
class Record:
    """A query and its place, or the reason that the entry at that place could not be read."""

    source: str
    query: Any = None
    error: str | None = None
    field: str | None = None
    """The column, field or array that the query was read from."""


class UnreadableLog(BlacklightError, ValueError):
    """The rest of a file cannot be read. The message gives the cause; the caller knows the file."""


class UnknownFormat(UnreadableLog):
    """A file does not hold this kind of query. In a folder, it is passed over."""
