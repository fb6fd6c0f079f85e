"""JSON that every parser reads in the same way, at a bounded cost."""

from __future__ import annotations

import json
from typing import Any, NoReturn

import numpy as np

from .limits import Limits
from .refusal import TooLarge, Unreadable, quoted

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_CHUNK = 1 << 16


def parse_json(body: bytes, limits: Limits) -> Any:
    _check_structure(body, limits)
    try:
        return json.loads(body.decode("utf-8-sig"), object_pairs_hook=_unique, parse_constant=_not_finite)
    except Unreadable:
        raise
    except UnicodeDecodeError:
        raise Unreadable("JSON must be encoded as UTF-8") from None
    except json.JSONDecodeError as error:
        raise Unreadable(f"the body is not valid JSON: {error.msg} (character {error.pos})") from None
    except ValueError:
        raise Unreadable("a JSON number has too many digits") from None


def _check_structure(body: bytes, limits: Limits) -> None:
    """Measure nesting and count containers before the parser builds any of them."""
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = unescaped.translate(None, _NOT_STRUCTURE)
    if marks.count(b"[") + marks.count(b"{") <= limits.depth:
        return
    quotes = depth = containers = 0
    for start in range(0, len(marks), _CHUNK):
        chunk = np.frombuffer(marks[start : start + _CHUNK], np.uint8)
        is_quote = chunk == ord('"')
        quotes_so_far = quotes + np.cumsum(is_quote)
        brackets = chunk[~is_quote & (quotes_so_far % 2 == 0)]
        opens = (brackets == ord("[")) | (brackets == ord("{"))
        steps = np.where(opens, 1, -1)
        if depth + np.cumsum(steps).max(initial=0) > limits.depth:
            raise TooLarge(f"the JSON is nested more than {limits.depth} deep")
        quotes = int(quotes_so_far[-1])
        depth += int(steps.sum())
        containers += int(opens.sum())
        if containers > limits.containers:
            raise TooLarge(f"the JSON holds more than {limits.containers} arrays and objects")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    # Parsers disagree on which of two equal keys wins, so the model could get the one we did not check.
    members: dict[str, Any] = {}
    for name, value in pairs:
        if name in members:
            raise Unreadable(f"the JSON key {quoted(name)} appears twice in one object")
        members[name] = value
    return members


def _not_finite(token: str) -> NoReturn:
    raise Unreadable(f"{token} cannot be checked: numbers must be finite")
