"""Progress on standard error: a bar on a terminal, an occasional line anywhere else."""

from __future__ import annotations

import sys
import time
from typing import Self

from rich import progress
from rich.console import Console

_SECONDS_BETWEEN_UPDATES = 0.1
_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    def __init__(self, title: str, total: int | None = None, *, enabled: bool = True) -> None:
        self._title = title
        self._total = total
        self._enabled = enabled
        self._done = 0
        self._console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        self._live = enabled and self._console.is_terminal
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[detail]}", markup=False),
            console=self._console,
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task(title, total=total, detail="")
        self._shown = time.monotonic()
        self._shares_screen = self._live and sys.stdout.isatty()
        self._waiting: list[str] = []

    def __enter__(self) -> Self:
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._flush()
        if self._live:
            self._bar.stop()

    def update(self, advance: int = 0, detail: str = "") -> None:
        """Cheap enough to call for every query."""
        self._done += advance
        now = time.monotonic()
        interval = _SECONDS_BETWEEN_UPDATES if self._live else _SECONDS_BETWEEN_LINES
        if not self._enabled or now - self._shown < interval:
            return
        self._shown = now
        self._flush()
        if self._live:
            self._bar.update(self._task, completed=self._done, detail=detail)
        else:
            total = "" if self._total is None else f"/{self._total:,}"
            self.note(f"{self._title}: {self._done:,}{total} {detail}".rstrip())

    def note(self, line: str) -> None:
        """A line that stays, above the bar."""
        self._flush()
        if self._enabled:
            self._console.print(line, soft_wrap=True)

    def output(self, line: str) -> None:
        """A line of standard output, kept clear of the bar."""
        if self._shares_screen:
            # Each print redraws the bar, which costs far more than a check.
            self._waiting.append(line)
        else:
            print(line)

    def _flush(self) -> None:
        if self._waiting:
            self._console.print("\n".join(self._waiting), soft_wrap=True)
            self._waiting.clear()
