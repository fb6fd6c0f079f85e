"""Results as a table and as JSON Lines."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TextIO

from .._terminal import print_rows, printable, width_of
from .metrics import Result

_WIDE = 105
_HEADERS = (
    "attack",
    "n, cap",
    "detected",
    "coverage",
    "first flag\nat query",
    "success\nundefended",
    "success\ndefended",
    "queries\nto win",
    "false\npositives",
)


def write_json_lines(results: Iterable[Result], file: TextIO | None = None) -> None:
    for result in results:
        print(json.dumps(result.row(), default=str), file=file or sys.stdout, flush=True)


def print_table(results: Sequence[Result], file: TextIO | None = None) -> None:
    """One table per task: each metric above its 95% interval, and then the notes on the set-up."""
    for task in dict.fromkeys(result.task for result in results):
        rows = [result.row() for result in results if result.task == task]
        cells, title = [_cells(row) for row in rows], f"{printable(task)}, with 95% intervals"
        if width_of(file) >= _WIDE:
            print_rows(_HEADERS, cells, title=title, file=file)
        else:
            # Turned on its side, two results at a time, the table fits without breaking its numbers.
            for start in range(0, len(cells), 2):
                top, *lines = zip(_HEADERS, *cells[start : start + 2], strict=True)
                body = [
                    (name.replace("\n", " "), *(c.replace("\n", ", ") for c in rest)) for name, *rest in lines
                ]
                print_rows(top, body, title=title, file=file)
        for note in dict.fromkeys(note for row in rows for note in _notes(row)):
            print(f"- {printable(note)}", file=file or sys.stdout)
        print(file=file or sys.stdout)


def _cells(row: dict[str, Any]) -> list[str]:
    def cell(name: str, show: Callable[[float], str], unit: str = "") -> str:
        if row[name] is None:
            return "-"
        interval = "-".join(map(show, row[f"{name}_ci"] or ()))
        return f"{show(row[name])}{unit}\n{interval}".rstrip()

    def percent(name: str, digits: int) -> str:
        return cell(name, lambda rate: f"{100 * rate:.{digits}f}", "%")

    coverage, defended = percent("coverage", 1), percent("success_defended", 0)
    if row["coverage_ceiling"] is not None:
        coverage += f"\nmax {row['coverage_ceiling']:.1%}"
    if won := row["success_defended_among_won_n"]:
        defended += f"\n{round(row['success_defended_among_won'] * won)} of {won} won"
    return [
        f"{printable(row['attack'])}\n{printable(row['defence'])}",
        f"{row['instances']}\n{row['max_queries']:,}",
        percent("detection_rate", 0),
        coverage,
        cell("queries_to_detection", "{:.1f}".format),
        percent("success_undefended", 0),
        defended,
        cell("queries_undefended", "{:.0f}".format),
        percent("false_positive_rate", 2),
    ]


def _notes(row: dict[str, Any]) -> list[str]:
    notes = list(row["notes"])
    if pace := row["settings"].get("pace"):
        notes.append(f"{pace:,} other queries came after each of the attack's.")
    name = f"{row['attack']} against {row['defence']}"
    if wins := row["first_query_wins"]:
        notes.append(f"{name}: the very first query, which no history can refuse, won {wins} of the runs.")
    if refused := row["first_query_refused"]:
        notes.append(
            f"{name}: the very first query was refused, as a false positive, in {refused} of the runs."
        )
    if row["repeat_share"]:
        notes.append(f"{name}: {row['repeat_share']:.2%} of queries were exact repeats, which are answered.")
    if row["invalid_share"]:
        notes.append(f"{name}: {row['invalid_share']:.2%} of queries were refused as unreadable.")
    return notes
