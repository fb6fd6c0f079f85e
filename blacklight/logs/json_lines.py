"""JSON Lines, and the single JSON array that some tools write in its place."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator
from pathlib import Path

from .files import MAX_ENTRY_BYTES
from .kinds import extension
from .lines import decoding_error, numbered_lines
from .record import Record, UnreadableLog

_ONE_VALUE = (("[", ".json"), ("[", ".jsonl"), ("[", ".ndjson"), ("{", ".json"))


def json_entries(path: Path, encoding: str | None) -> Iterator[Record]:
    """Records whose query is a whole entry."""
    lines = ((number, line) for number, line in numbered_lines(path, encoding) if line.strip())
    head = list(itertools.islice(lines, 2))
    if not head:
        return
    first, *second = (_parse(f"{path}:{number}", line) for number, line in head)
    opening = head[0][1].lstrip()[0]
    spans_lines = first.error is not None and (opening, extension(path)) in _ONE_VALUE
    if second and spans_lines and (second[0].error is not None or head[0][1].strip() == "["):
        first, second = _parse_document(path, encoding), []
        lines.close()
    if not second and isinstance(first.query, list) and all(isinstance(x, dict | str) for x in first.query):
        yield from (Record(f"{path}[{index}]", value) for index, value in enumerate(first.query))
    else:
        yield from (first, *second)
        yield from (_parse(f"{path}:{number}", line) for number, line in lines)


def _parse_document(path: Path, encoding: str | None) -> Record:
    parts, size = [], 0
    for _, line in numbered_lines(path, encoding):
        parts.append(line)
        if (size := size + len(line)) > MAX_ENTRY_BYTES:
            raise UnreadableLog(f"one JSON value of more than {MAX_ENTRY_BYTES >> 20} MiB; use JSON Lines")
    return _parse(str(path), "".join(parts), whole_file=True)


def _parse(source: str, text: str, whole_file: bool = False) -> Record:
    if problem := decoding_error(text):
        return Record(source, error=problem)
    try:
        return Record(source, json.loads(text.rstrip()))
    except json.JSONDecodeError as error:
        place = f"{source}:{error.lineno}" if whole_file else source
        return Record(place, error=f"not valid JSON at column {error.colno}: {error.msg}")
    except (RecursionError, ValueError):
        return Record(source, error="JSON that is nested too deeply or holds too long a number")
