"""JSON Lines, and the single JSON array that some tools write in its place."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .columns import Names, NoQueryColumn, matching, only
from .files import MAX_ENTRY_BYTES, extension
from .lines import decoding_error, numbered_lines
from .record import Record, UnreadableLog

JSON_EXTENSIONS = (".jsonl", ".ndjson", ".json")
_HEAD_ENTRIES = 20


def read_json(path: Path, column: str | None, names: Names, encoding: str | None) -> Iterator[Record]:
    """Of each object, the field called `column` (a.b for a nested one), or else by one of `names`.

    An entry that is not an object is itself the query.
    """
    entries = _entries(path, encoding)
    head = list(itertools.islice(entries, _HEAD_ENTRIES))
    # One field for the whole file: an entry that lacks it must not be read from some other field.
    field = _choose_field(head, column, names)
    for entry in itertools.chain(head, entries):
        if entry.error is not None or not isinstance(entry.query, dict):
            yield entry
            continue
        field = field or _choose_field([entry], column, names)
        query = _fields(entry.query).get(field or "")
        if query is None:
            yield Record(entry.source, error=f"the field {field!r} is missing or null")
        else:
            yield Record(entry.source, query)


def _choose_field(entries: Iterable[Record], column: str | None, names: Names) -> str | None:
    objects = [entry.query for entry in entries if isinstance(entry.query, dict)]
    if not objects:
        return None
    found = list(dict.fromkeys(name for entry in objects for name in _fields(entry)))
    positions = matching(found, column, names, loose=True)
    if not positions:
        raise NoQueryColumn(found, column)
    return found[only(found, positions)]


def _fields(entry: dict[str, Any], depth: int = 8) -> dict[str, Any]:
    fields = dict(entry)
    for outer, value in entry.items():
        if isinstance(value, dict) and depth:
            for inner, nested in _fields(value, depth - 1).items():
                fields.setdefault(f"{outer}.{inner}", nested)
    return fields


def _entries(path: Path, encoding: str | None) -> Iterator[Record]:
    lines = ((number, line) for number, line in numbered_lines(path, encoding) if line.strip())
    head = list(itertools.islice(lines, 2))
    if not head:
        return
    first, *second = (_parse(f"{path}:{number}", line) for number, line in head)
    opening = head[0][1].lstrip()[0]
    spans_lines = first.error is not None and (opening == "[" or (opening, extension(path)) == ("{", ".json"))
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
