"""The Open Inference Protocol (KServe v2, MLServer, Triton) and its binary tensor extension."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..refusal import Unreadable, quoted
from .collector import Collector, decode_base64
from .nested import MOST_AXES, flatten, require_one_string_a_row, to_numbers
from .parameters import check_label, check_members, read_parameters

_REQUEST_LABELS = ("id", "model_name", "model_version")
_REQUEST_MEMBERS = frozenset({*_REQUEST_LABELS, "parameters", "inputs", "outputs"})
_INPUT_MEMBERS = frozenset({"name", "shape", "datatype", "parameters", "data"})
_MOST_TENSORS = 1024
_DTYPES: dict[str, np.dtype[Any]] = {
    "BOOL": np.dtype("?"),
    **{f"UINT{8 * size}": np.dtype(f"<u{size}") for size in (1, 2, 4, 8)},
    **{f"INT{8 * size}": np.dtype(f"<i{size}") for size in (1, 2, 4, 8)},
    **{f"FP{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
}
# MLServer lets the client choose a codec. We know what these make of the data.
_PLAIN_CODECS = (None, "np", "str")
_BASE64_CODECS = ("base64", "pillow_image")


def is_open_inference(document: dict[str, Any]) -> bool:
    inputs = document.get("inputs")
    return isinstance(inputs, list) and any(isinstance(item, dict) and "datatype" in item for item in inputs)


def read_open_inference(document: dict[str, Any], binary: bytes, collector: Collector) -> None:
    """`binary` is what follows the JSON in the body."""
    check_members(document, _REQUEST_MEMBERS, collector)
    for label in _REQUEST_LABELS:
        check_label(document, label)
    if read_parameters(document, collector).get("content_type") not in _PLAIN_CODECS:
        raise Unreadable("the request's content_type must be 'np' or 'str'")
    for output in _tensors(document, "outputs"):
        check_members(output, ("name", "parameters"), collector)
        read_parameters(output, collector)

    rest = memoryview(binary)
    for tensor in _tensors(document, "inputs"):
        check_members(tensor, _INPUT_MEMBERS, collector)
        parameters = read_parameters(tensor, collector)
        size = parameters.get("binary_data_size")
        if (size is None) == (tensor.get("data") is None):
            raise Unreadable(f"input {quoted(tensor['name'])} must have either data or a binary_data_size")
        raw = None
        if size is not None:
            if type(size) is not int or not 0 <= size <= len(rest):
                raise Unreadable("binary_data_size does not fit the bytes after the JSON")
            raw, rest = rest[:size], rest[size:]
        if not collector.ignores(tensor["name"]):
            _read_input(tensor, raw, parameters.get("content_type"), collector)
    if rest:
        raise Unreadable("the body has bytes that belong to no input")


def _tensors(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    tensors = document.get(key) or []
    if not isinstance(tensors, list) or len(tensors) > _MOST_TENSORS:
        raise Unreadable(f"{key!r} must be a list of at most {_MOST_TENSORS} tensors")
    for tensor in tensors:
        if not isinstance(tensor, dict) or tensor.get("name") is None:
            raise Unreadable(f"each of {key!r} must be an object with a name")
        check_label(tensor, "name")
    if len({tensor["name"] for tensor in tensors}) != len(tensors):
        raise Unreadable(f"two of {key!r} have the same name")
    return tensors


def _read_input(tensor: dict[str, Any], raw: memoryview | None, codec: Any, collector: Collector) -> None:
    shape, datatype = _shape(tensor.get("shape")), tensor.get("datatype")
    if datatype not in ("BYTES", "BF16", *_DTYPES):
        raise Unreadable(f"input {quoted(tensor['name'])} has no known datatype")
    if codec not in _PLAIN_CODECS and not (datatype == "BYTES" and codec in _BASE64_CODECS):
        raise Unreadable(f"the content_type of input {quoted(tensor['name'])} cannot be checked")
    if datatype != "BYTES":
        if raw is None:
            numbers = _cast(to_numbers(*_elements(tensor["data"], shape)), datatype)
        else:
            numbers = _unpack_numbers(raw, math.prod(shape), datatype)
        collector.add_tensor(numbers.reshape(shape))
        return

    require_one_string_a_row(shape)
    collector.expect(math.prod(shape))
    strings = _elements(tensor["data"], shape)[0] if raw is None else _unpack_strings(raw, math.prod(shape))
    for string in strings:
        if not isinstance(string, str | bytes):
            raise Unreadable("a BYTES tensor must hold strings")
        if codec in _BASE64_CODECS:
            collector.add_bytes(decode_base64(string))
        elif isinstance(string, str):
            collector.add_string(string)
        else:
            collector.add_bytes(string)


def _shape(shape: Any) -> tuple[int, ...]:
    if (
        not isinstance(shape, list)
        or len(shape) > MOST_AXES
        or not all(type(length) is int and 0 < length < 1 << 63 for length in shape)
    ):
        raise Unreadable(f"a shape must be a list of at most {MOST_AXES} positive integers")
    return tuple(shape)


def _elements(data: Any, shape: tuple[int, ...]) -> tuple[list[Any], set[type]]:
    _, elements, types = flatten(data)
    if len(elements) != math.prod(shape):
        raise Unreadable(f"a tensor of shape {list(shape)} has {len(elements)} elements")
    return elements, types


def _cast(numbers: NDArray[Any], datatype: str) -> NDArray[Any]:
    """The values as the model gets them. Servers wrap, clamp or round what does not fit, each in its way."""
    if datatype == "BF16":
        raise Unreadable("BF16 must be sent as binary data")
    with np.errstate(all="ignore"):
        cast = numbers.astype(_DTYPES[datatype])
    fits = np.isfinite(cast) if cast.dtype.kind == "f" else cast == numbers
    if not fits.all():
        raise Unreadable(f"a value does not fit the datatype {datatype}")
    return cast


def _unpack_numbers(raw: memoryview, count: int, datatype: str) -> NDArray[Any]:
    dtype = _DTYPES[{"BF16": "UINT16", "BOOL": "UINT8"}.get(datatype, datatype)]
    if len(raw) != count * dtype.itemsize:
        raise Unreadable("binary_data_size does not match the shape and the datatype")
    # Copied, since the JSON in front leaves the bytes unaligned.
    numbers = np.frombuffer(raw, dtype).copy()
    if datatype == "BF16":
        return (numbers.astype(np.uint32) << 16).view(np.float32)
    return _cast(numbers, datatype) if datatype == "BOOL" else numbers


def _unpack_strings(raw: memoryview, count: int) -> list[bytes]:
    strings = []
    for _ in range(count):
        end = 4 + int.from_bytes(raw[:4], "little")
        if end > len(raw):
            raise Unreadable("a BYTES element runs past the end of its tensor")
        strings.append(bytes(raw[4:end]))
        raw = raw[end:]
    if raw:
        raise Unreadable("a BYTES tensor has more elements than its shape")
    return strings
