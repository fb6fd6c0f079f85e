"""Which kind of log a file is, by its name or else by how it begins."""

from __future__ import annotations

import contextlib
import itertools
import re
import zipfile
from pathlib import Path, PurePath
from typing import Literal

from .compression import SUFFIXES, open_bytes, zipped_log
from .delimited import split_line
from .lines import numbered_lines
from .record import UnreadableLog

Kind = Literal["array", "json", "lines", "parquet", "table", "zip", "other"]

_KINDS: dict[str, Kind] = {
    **dict.fromkeys((".npy", ".npz"), "array"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "json"),
    **dict.fromkeys((".csv", ".tsv"), "table"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    ".txt": "lines",
    ".zip": "zip",
}
# As log rotation adds them: .1, -20260101, .2026-01-01_12.
_ROTATED = re.compile(r"(?<=[a-z])(?:[._-]\d[\d._T-]{0,30})$", re.IGNORECASE)
_MAY_HOLD_JSON = ("", ".log", ".out", ".txt")
_JSON_LINE = re.compile(r'\s*(?:\{\s*(?:"|$)|\[\s*(?:["\[{]|$))')
_OBJECT_LINE = re.compile(r'\s*\{\s*".*\}\s*')
_COLUMN_NAME = re.compile(r" ?(?:[^\W\d][\w.()/-]{0,40}(?: [\w.()/-]{1,20}){0,2})? ?")
_HEAD_LINES = 20


def extension(path: Path) -> str:
    """In lower case, and without the endings of compression and rotation."""
    name = PurePath(zipped_log(path) or path.name).name.lower()
    for _ in range(2):
        name = _ROTATED.sub("", name.removesuffix(next(filter(name.endswith, SUFFIXES), "")))
    return PurePath(name).suffix


def kind_of(path: Path) -> Kind:
    """One of "array", "json", "lines", "parquet", "table", "zip" and "other"."""
    suffix = extension(path)
    if suffix in _MAY_HOLD_JSON:
        objects = [bool(_OBJECT_LINE.fullmatch(line)) for line in _head(path)]
        # A service's log has other lines too, such as its banner. A list of texts may quote some JSON.
        if any(objects) and (suffix != ".txt" or 2 * sum(objects) > len(objects)):
            return "json"
    return _KINDS.get(suffix, "other")


def extension_by_content(path: Path, *, has_columns: bool) -> str:
    """For what came through a pipe. `has_columns` says that the user named one."""
    with open_bytes(path) as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return ".npz" if all(name.endswith(".npy") for name in archive.namelist()) else ".zip"
    if start.startswith((b"\x93NUMPY", b"PAR1")):
        return ".parquet" if start.startswith(b"PAR1") else ".npy"
    head = _head(path)
    if start and not head:
        return ""
    if (head and _JSON_LINE.match(head[0])) or kind_of(path) == "json":
        return ".json"
    return ".csv" if has_columns or _is_table(head) else ".txt"


def _is_table(head: list[str]) -> bool:
    for delimiter in ",\t;|" if len(head) > 1 else "":
        header, *rows = (split_line(line, delimiter) for line in head)
        same_width = sum(len(row) == len(header) for row in rows)
        if len(header) > 1 and 2 * same_width >= len(rows) and all(map(_COLUMN_NAME.fullmatch, header)):
            return True
    return False


def _head(path: Path) -> list[str]:
    """The first lines that are not blank, or none if the file is not text."""
    with contextlib.suppress(UnreadableLog), contextlib.closing(numbered_lines(path)) as lines:
        return [line for _, line in itertools.islice(lines, _HEAD_LINES) if line.strip()]
    return []
