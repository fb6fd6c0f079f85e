"""Reading queries from files."""

from .record import Record

__all__ = ["Record"]
