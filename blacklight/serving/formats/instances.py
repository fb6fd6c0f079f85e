"""The JSON of TensorFlow Serving, KServe v1 and Hugging Face."""

from __future__ import annotations

from typing import Any

from ..refusal import Unreadable
from .collector import Collector, decode_base64
from .nested import flatten, require_one_string_a_row, to_numbers
from .parameters import check_label, check_members, read_parameters

_CARRIERS = ("instances", "inputs", "examples")
_MEMBERS = frozenset({*_CARRIERS, "context", "signature_name", "parameters", "options"})


def read_instances(document: dict[str, Any], collector: Collector) -> None:
    carriers = [name for name in _CARRIERS if name in document]
    if len(carriers) != 1:
        raise Unreadable("a JSON request must have exactly one of 'instances', 'inputs' and 'examples'")
    check_members(document, _MEMBERS, collector)
    check_label(document, "signature_name")
    read_parameters(document, collector)
    read_parameters(document, collector, "options")

    value = document[carriers[0]]
    if _is_named(value):
        for tensor in _checked_members(value, collector):
            _read_tensor(tensor, collector)
    elif isinstance(value, list) and any(isinstance(row, dict) for row in value):
        collector.expect(len(value))
        for row in value:
            _read_row(row, collector)
    else:
        _read_tensor(value, collector)
    if "context" in document and not collector.ignores("context"):
        _read_row(document["context"], collector)


def _is_named(value: Any) -> bool:
    return isinstance(value, dict) and "b64" not in value


def _checked_members(named: dict[str, Any], collector: Collector) -> list[Any]:
    return [value for name, value in named.items() if not collector.ignores(name)]


def _read_row(row: Any, collector: Collector) -> None:
    for value in _checked_members(row, collector) if _is_named(row) else [row]:
        _read_tensor([value], collector)


def _read_tensor(value: Any, collector: Collector) -> None:
    shape, elements, types = flatten(value)
    if types <= {str, dict}:
        require_one_string_a_row(shape)
        collector.expect(len(elements))
        for element in elements:
            _read_string(element, collector)
        return
    collector.add_tensor(to_numbers(elements, types).reshape(shape))


def _read_string(element: str | dict[str, Any], collector: Collector) -> None:
    if isinstance(element, str):
        collector.add_string(element)
    elif len(element) == 1 and isinstance(element.get("b64"), str):
        collector.add_bytes(decode_base64(element["b64"]))
    else:
        raise Unreadable('an object inside a tensor must be {"b64": "..."} and nothing else')
