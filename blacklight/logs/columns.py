"""Which column or field of a log holds the queries."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TypeAlias

from .record import UnreadableLog

Names: TypeAlias = Sequence[Sequence[str]]
"""The usual names of the query's column, in groups, the most telling group first."""

GENERIC_NAMES: Names = (("query", "input", "inputs"),)


class NoQueryColumn(UnreadableLog):
    def __init__(self, found: Sequence[str], column: str | None, hint: str = "") -> None:
        wanted = "cannot tell which column holds the queries" if column is None else f"no column {column!r}"
        listed = ", ".join(repr(name[:30]) for name in found[:12]) or "none"
        super().__init__(f"{wanted} (found: {listed}); name it with --field or --column{hint}")


def matching(found: Sequence[str], column: str | None, names: Names, *, loose: bool = False) -> list[int]:
    """The positions in `found` with the best claim. `loose` also accepts such names as review_text."""
    if column is not None and column in found:
        return [index for index, name in enumerate(found) if name == column]
    plain = [name.strip().casefold() for name in found]
    groups = names if column is None else [[column.strip().casefold()]]
    spellings = [plain, [_last_word(name) for name in found]] if loose and column is None else [plain]
    for spelt in spellings:
        for group in groups:
            if positions := [index for index, name in enumerate(spelt) if name in group]:
                return positions
    return []


def only(found: Sequence[str], positions: Sequence[int]) -> int:
    if len(positions) > 1:
        rivals = " and ".join(repr(found[position]) for position in positions)
        raise UnreadableLog(f"{rivals} could each hold the queries; choose with --field or --column")
    return positions[0]


def _last_word(name: str) -> str:
    words = re.split(r"[ _.-]|(?<=[a-z])(?=[A-Z])", name.strip())
    return words[-1].casefold() if len(words) == 2 and all(map(str.isalnum, words)) else ""
