"""Reading queries from files. docs/cli.md states the rules of each format."""

from .arrays import ArrayHeader, read_arrays
from .columns import NoQueryColumn
from .formats import read_columns, read_records
from .kinds import kind_of
from .record import Record, UnknownFormat, UnreadableLog
from .whole_files import read_files

__all__ = [
    "ArrayHeader",
    "NoQueryColumn",
    "Record",
    "UnknownFormat",
    "UnreadableLog",
    "kind_of",
    "read_arrays",
    "read_columns",
    "read_files",
    "read_records",
]
