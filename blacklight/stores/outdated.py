"""How a store hands over a history of format 1, in which it kept an index and not a log."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

from .base import Item

# So many entries are converted at a time.
CHUNK = 1024


@dataclass(frozen=True, eq=False)
class OldRows:
    """Entries in order of arrival, with times in microseconds, and their sketches end to end."""

    ids: Sequence[int] | NDArray[Any]
    times: Sequence[int] | NDArray[Any]
    flagged: Sequence[bool] | NDArray[Any]
    sketches: bytes


# From the last query id and the entries, in chunks that are not empty, to the summaries of a log.
Converter: TypeAlias = Callable[[int, Iterable[OldRows]], Iterator[Item]]
# From the stored signature to a converter. It raises ConfigError if the history is not this detector's.
Inspector: TypeAlias = Callable[[Mapping[str, Any]], Converter]


class Outdated(Exception):
    """The store holds format 1. `upgrade` puts a log in its place in one step, or loses nothing."""

    def __init__(self, upgrade: Callable[[Inspector], None]) -> None:
        super().__init__("the history has format 1")
        self.upgrade = upgrade
