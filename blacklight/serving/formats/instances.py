"""A batch in JSON, as TensorFlow Serving, KServe v1, MLflow, Hugging Face and TEI write one."""

from __future__ import annotations

from typing import Any

from .chat import is_part, read_part
from .collector import Collector, Origin
from .named import read_named
from .tensors import add_tensor, is_named, load_tensor


def read_batch(value: Any, origin: Origin, collector: Collector) -> None:
    if is_named(value):
        read_named(value, origin, collector, batched=True)
    elif isinstance(value, list) and any(isinstance(row, dict) for row in value):
        collector.expect(len(value))
        for row in value:
            read_row(row, origin.items(), collector)
    else:
        add_tensor(load_tensor(value, collector), origin, collector)


def read_row(row: Any, origin: Origin, collector: Collector) -> None:
    if is_part(row):
        read_part(row, origin, collector)
    elif is_named(row):
        read_named(row, origin, collector, batched=False)
    else:
        add_tensor(load_tensor([row], collector), origin, collector)
