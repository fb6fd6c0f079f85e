"""Parquet, a few rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .compression import open_bytes
from .record import Record, UnreadableLog

_ROWS_AT_A_TIME = 256


def parquet_entries(path: Path) -> Iterator[Record]:
    """Records whose query is a whole row, as a mapping of columns to values."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise UnreadableLog("reading Parquet needs pyarrow: pip install '.[logs]'") from None
    with open_bytes(path) as file:
        try:
            batches = pyarrow.parquet.ParquetFile(file).iter_batches(_ROWS_AT_A_TIME)
            for index, row in enumerate(row for batch in batches for row in _rows(batch)):
                yield Record(f"{path}[{index}]", row)
        except (pyarrow.ArrowException, UnicodeDecodeError) as error:
            raise UnreadableLog(f"not Parquet, or damaged ({type(error).__name__})") from error


def _rows(batch: Any) -> Iterator[dict[str, Any]]:
    import pyarrow

    # A time is never a query, and one in nanoseconds cannot become a Python value without pandas.
    kept = [field.name for field in batch.schema if not pyarrow.types.is_temporal(field.type)]
    for row in batch.select(kept).to_pylist():
        yield {name: _unwrap(value) for name, value in row.items()}


def _unwrap(value: Any) -> Any:
    """Hugging Face's data sets keep a file as its bytes and its path."""
    return value["bytes"] if isinstance(value, dict) and value.keys() == {"bytes", "path"} else value
