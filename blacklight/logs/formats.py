"""The reader that a featurizer has unless it brings its own."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from .arrays import ARRAY_EXTENSIONS, Header, read_arrays
from .columns import GENERIC_NAMES, NoQueryColumn
from .files import extension
from .json_lines import JSON_EXTENSIONS, read_json
from .lines import read_lines
from .record import Record, UnknownFormat
from .tables import TABLE_EXTENSIONS, read_column, read_vectors

LINE_EXTENSIONS = (".txt",)


def read_records(
    path: str | os.PathLike[str], *, column: str | None = None, encoding: str | None = None
) -> Iterator[Record]:
    """The queries in one file: rows of an array, lines of text, JSON values, or rows or cells of a table.

    A bad entry becomes a `Record` with an `error`. `UnreadableLog` means that the rest cannot be read.
    """
    path = Path(path)
    kind = extension(path)
    if kind in ARRAY_EXTENSIONS:
        yield from read_arrays(path, column, (*GENERIC_NAMES, ("queries", "x", "data")), _axes, _is_stack)
    elif kind in JSON_EXTENSIONS:
        yield from read_json(path, column, GENERIC_NAMES, encoding)
    elif kind in LINE_EXTENSIONS:
        yield from read_lines(path, encoding)
    elif kind in TABLE_EXTENSIONS:
        try:
            yield from read_column(path, column, GENERIC_NAMES, encoding)
        except NoQueryColumn:
            if column is not None:
                raise
            yield from read_vectors(path, encoding)
    else:
        known = ", ".join(ARRAY_EXTENSIONS + JSON_EXTENSIONS + LINE_EXTENSIONS + TABLE_EXTENSIONS)
        raise UnknownFormat(f"not a kind of log that this featurizer reads ({known})")


def _axes(header: Header) -> int:
    """Arrays with more axes are likelier to be queries than labels."""
    return min(len(header.shape), 2)


def _is_stack(header: Header) -> bool:
    return len(header.shape) > 1 or header.dtype.kind in "US"
