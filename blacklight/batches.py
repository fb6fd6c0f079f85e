"""The queries in a batch of any usual container, and the same container with only some of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .errors import InvalidQuery


def is_frame(batch: Any) -> bool:
    """A table of pandas, Polars or Arrow."""
    return hasattr(batch, "columns") and hasattr(batch, "shape")


def is_indexed(batch: Any) -> bool:
    """A sequence or a data set, which a model reads by position, whatever iterating over it would give."""
    kind = type(batch)
    return hasattr(kind, "__len__") and hasattr(kind, "__getitem__") and not isinstance(batch, Mapping)


def is_batch(batch: Any) -> bool:
    if isinstance(batch, str | bytes | bytearray | memoryview | Mapping) or hasattr(type(batch), "read"):
        return False
    if hasattr(batch, "shape"):
        return len(batch.shape) > 0
    return isinstance(batch, Iterable) or is_indexed(batch)


def queries_of(batch: Any) -> list[Any]:
    """A query for each row. Those of a data frame are mappings from its columns' names to values."""
    if not is_batch(batch):
        raise InvalidQuery(f"a batch is a list or array of queries, not a {type(batch).__name__}")
    if hasattr(batch, "to_pylist"):
        return list(batch.to_pylist())
    if is_frame(batch):
        names = list(batch.columns)
        if len(set(names)) < len(names):
            raise InvalidQuery("two columns of the data frame have the same name")
        rows = batch.itertuples(index=False, name=None) if hasattr(batch, "iloc") else batch.iter_rows()
        return [dict(zip(names, row, strict=True)) for row in rows]
    if hasattr(batch, "toarray"):
        return list(batch.toarray())
    if isinstance(batch, Iterable):
        return list(batch)
    return [batch[position] for position in range(len(batch))]


def select(batch: Any, positions: Sequence[int]) -> Any:
    """Some rows of a batch, in a container that the model takes as it takes the batch."""
    rows = list(positions)
    if hasattr(batch, "iloc"):
        return batch.iloc[rows]
    if hasattr(batch, "to_pylist"):
        return batch.take(rows)
    if hasattr(batch, "tocsr"):
        return batch.tocsr()[rows]
    if hasattr(batch, "column_names"):
        return batch.select(rows)
    if hasattr(batch, "shape"):
        return batch[rows]
    queries = queries_of(batch)
    return (tuple if isinstance(batch, tuple) else list)(queries[position] for position in rows)
