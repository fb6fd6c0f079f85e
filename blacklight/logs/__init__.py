"""Reading queries from files. docs/cli.md states the rules of each format."""

from .formats import read_records
from .record import Record, UnknownFormat, UnreadableLog

__all__ = ["Record", "UnknownFormat", "UnreadableLog", "read_records"]
