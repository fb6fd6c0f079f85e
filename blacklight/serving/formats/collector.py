"""Turning the values found in a request into queries for the detector."""

from __future__ import annotations

import binascii
import math
import re
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ..refusal import TooLarge, Unreadable

_DATA_URL = re.compile(r"data:[a-z]{1,16}/[a-z0-9.+-]{1,32};base64,")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the wire does not say about a model's input."""

    takes_text: bool
    formats: frozenset[str]
    ignore: frozenset[str] = frozenset()
    shape: tuple[int, ...] | None = None


class Collector:
    """The queries of one request: str if the featurizer takes text, else bytes and arrays."""

    def __init__(self, reading: Reading, most: int) -> None:
        self.queries: list[Any] = []
        self._reading = reading
        self._most = most

    def ignores(self, name: str) -> bool:
        return name in self._reading.ignore

    def expect(self, count: int) -> None:
        """Refuse early if `count` more queries would be too many."""
        if len(self.queries) + count > self._most:
            raise TooLarge(f"the request holds more than {self._most} queries")

    def add_bytes(self, value: bytes) -> None:
        self.expect(1)
        self.queries.append(_text(value) if self._reading.takes_text else value)

    def add_string(self, value: str) -> None:
        self.expect(1)
        self.queries.append(value if self._reading.takes_text else decode_base64(value))

    def add_tensor(self, tensor: NDArray[Any]) -> None:
        """Queries lie along the first axis, unless the operator gave the shape of one."""
        if self._reading.takes_text:
            raise Unreadable("the model takes text, so a tensor of numbers cannot be checked")
        if self._reading.shape is not None:
            tensor = _reshape(tensor, self._reading.shape)
        elif tensor.ndim < 2:
            tensor = tensor.reshape(1, -1)
        self.expect(len(tensor))
        self.queries.extend(tensor)


def decode_base64(value: str | bytes) -> bytes:
    # Strict, because lenient decoders skip different characters and so arrive at different bytes.
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    if prefix := _DATA_URL.match(value):
        value = value[prefix.end() :]
    try:
        return binascii.a2b_base64(value.replace("\r", "").replace("\n", ""), strict_mode=True)
    except ValueError:
        raise Unreadable(
            "a string is not standard, padded base64. URLs and paths cannot be checked: send the content"
        ) from None


def _text(value: bytes) -> str:
    # UTF-16 of plain letters is also valid UTF-8, and some JSON parsers detect and read it.
    if b"\0" in value:
        raise Unreadable("text must be UTF-8 without NUL bytes")
    try:
        return value.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise Unreadable("text must be UTF-8") from None


def _reshape(tensor: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """Accept one query or a batch, flat or not. Other layouts of the same size would be misread."""
    given = [n for n in tensor.shape if n != 1]
    for layout in ([n for n in shape if n != 1], [math.prod(shape)]):
        if layout in (given, given[1:]):
            return tensor.reshape(-1, *shape)
    raise Unreadable(f"a tensor of shape {list(tensor.shape)} does not hold queries of shape {list(shape)}")
