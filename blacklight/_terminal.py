"""Printing that treats users' text as text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_UNLIMITED_WIDTH = 1000


def printable(text: str) -> str:
    """`text` on one line, with control characters spelt out so that they cannot drive the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _width_of(file: TextIO | None) -> int:
    console = Console(file=file)
    return console.width if console.is_terminal or console.is_jupyter else _UNLIMITED_WIDTH


def print_rows(
    headers: Sequence[str], rows: Iterable[Sequence[str]], *, title: str = "", file: TextIO | None = None
) -> None:
    """Print a table. Cells may hold several lines; pass users' text through `printable` first."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(Text(header), overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell) for cell in row))
    console = Console(file=file, width=_width_of(file))
    if title:
        console.print(Text(title, style="bold"), soft_wrap=True)
    console.print(table)
