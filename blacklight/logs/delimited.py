"""Splitting lines into cells, so that a stray quote costs one row and not all those after it."""

from __future__ import annotations

import csv
from collections import deque
from collections.abc import Iterable, Iterator

from .files import MAX_ENTRY_BYTES

NO_DELIMITER = "\x1f"
"""For a table of one column, in which spreadsheets may leave commas unquoted."""


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def split_rows(
    lines: Iterable[tuple[int, str]], delimiter: str, width: int
) -> Iterator[tuple[int, list[str] | None]]:
    """The number of each row's first line, and its cells: None where its quotes are broken."""
    # The csv module has no limit per reader, and its default of 128 KiB is less than some queries.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ENTRY_BYTES))
    source = _Rereadable(iter(lines))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        source.taken.clear()
        cells: list[str] | None
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            cells = None
        number, first = source.taken[0]
        # Many programs write TSV without any quoting, and then a quote is part of the text.
        unquoted = delimiter == "\t" and first.count("\t") == width - 1
        swallowed_rows = len(source.taken) > 1 and all(
            line.count("\t") == width - 1 for _, line in source.taken
        )
        if cells is None or (unquoted and swallowed_rows):
            source.reread_after_first()
            cells = first.rstrip("\n").split("\t") if unquoted else None
        yield number, cells


class _Rereadable:
    def __init__(self, lines: Iterator[tuple[int, str]]) -> None:
        self._lines = lines
        self._again: deque[tuple[int, str]] = deque()
        self.taken: list[tuple[int, str]] = []

    def __iter__(self) -> _Rereadable:
        return self

    def __next__(self) -> str:
        self.taken.append(self._again.popleft() if self._again else next(self._lines))
        return self.taken[-1][1]

    def reread_after_first(self) -> None:
        self._again.extendleft(reversed(self.taken[1:]))
