"""The members of a JSON request that are no queries, and must not smuggle one in."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from ..refusal import Unreadable, quoted
from .collector import Collector

# Other strings can be inputs: a transformers pipeline takes `text_pair` and `images` among its parameters.
_STRING_PARAMETERS = frozenset(
    {"aggregation_strategy", "content_type", "function_to_apply", "padding", "sequence_id", "truncation"}
)
_MOST_PARAMETERS = 32
_LONGEST_LABEL = 256


def check_members(members: dict[str, Any], known: Collection[str], collector: Collector) -> None:
    for name in members:
        if name not in known and not collector.ignores(name):
            raise Unreadable(
                f"the JSON key {quoted(name)} is not part of the format, so it cannot be checked"
            )


def check_label(members: dict[str, Any], name: str) -> None:
    value = members.get(name)
    if value is not None and not (isinstance(value, str) and len(value) <= _LONGEST_LABEL):
        raise Unreadable(f"{quoted(name)} must be a string of at most {_LONGEST_LABEL} characters")


def read_parameters(members: dict[str, Any], collector: Collector, key: str = "parameters") -> dict[str, Any]:
    """The object under `key`, if it holds nothing but settings."""
    parameters = members.get(key)
    if parameters is None:
        return {}
    if not isinstance(parameters, dict) or len(parameters) > _MOST_PARAMETERS:
        raise Unreadable(f"{quoted(key)} must be an object with at most {_MOST_PARAMETERS} members")
    for name, value in parameters.items():
        if name.startswith("shared_memory"):
            raise Unreadable("tensors in shared memory cannot be checked: send them in the body")
        if collector.ignores(name):
            continue
        if name in _STRING_PARAMETERS and isinstance(value, str):
            check_label(parameters, name)
        # MLServer keeps its own state under such names: `_decoded_payload` takes the place of `data`.
        elif name.startswith("_") or (isinstance(value, str | list | dict) and value):
            raise Unreadable(f"the parameter {quoted(name)} could carry an input, so it cannot be checked")
    return parameters
