"""Texts from log files."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from blacklight.logs import Record, UnknownFormat
from blacklight.logs.arrays import ARRAY_EXTENSIONS, Header, read_arrays
from blacklight.logs.files import extension
from blacklight.logs.json_lines import JSON_EXTENSIONS, read_json
from blacklight.logs.lines import read_lines
from blacklight.logs.tables import TABLE_EXTENSIONS, read_column

_NAMES = (
    ("text", "texts", "query", "queries", "input", "inputs", "instances", "prompt"),
    ("review", "sentence", "content", "message", "comment", "body", "document", "tweet", "question"),
)


def read(path: Path, *, column: str | None = None, encoding: str | None = None) -> Iterator[Record]:
    """The lines of a .txt file, or one column of a table, of JSON Lines or of a NumPy file."""
    kind = extension(path)
    if kind == ".txt":
        records = read_lines(path, encoding)
    elif kind in TABLE_EXTENSIONS:
        records = read_column(path, column, _NAMES, encoding)
    elif kind in JSON_EXTENSIONS:
        records = read_json(path, column, _NAMES, encoding)
    elif kind in ARRAY_EXTENSIONS:
        records = read_arrays(path, column, _NAMES, _holds_text, lambda header: bool(header.shape))
    else:
        raise UnknownFormat("not a log of texts (.txt, .csv, .tsv, .jsonl, .json, .npy, .npz)")
    for record in records:
        if record.error is not None:
            yield record
        elif isinstance(record.query, list) and record.query:
            # A logged request may hold a batch.
            yield from (_text(f"{record.source}[{index}]", item) for index, item in enumerate(record.query))
        else:
            yield _text(record.source, record.query)


def _holds_text(header: Header) -> int:
    return header.dtype.kind in "US" and len(header.shape) <= 1


def _text(source: str, value: object) -> Record:
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            return Record(source, error="the bytes are not UTF-8")
    if not isinstance(value, str):
        return Record(source, error=f"expected a text, found {type(value).__name__}")
    return Record(source, str(value))
