"""Telling which format a request is in."""

from __future__ import annotations

import re
from typing import Any

from ..refusal import Unreadable, Unsupported
from ..request import Request
from ..strict_json import parse_json
from .collector import Collector, Reading
from .header_values import is_json_type, parse_content_type
from .instances import read_instances
from .multipart import read_multipart
from .open_inference import is_open_inference, read_open_inference
from .urlencoded import check_query_string, hides_field, is_form, read_form

FORMATS = ("raw", "multipart", "form", "json", "v2")

_FORM_TYPE = "application/x-www-form-urlencoded"
# An object, or an array that no sentence would begin with. "[Spoilers] ..." is text.
_JSON_START = re.compile(rb'(?:\xef\xbb\xbf)?\s*+(?:\{\s*+["}]|\[\s*+["\[{])')


def read_queries(request: Request, reading: Reading) -> list[Any]:
    """Every query in the request. The list is empty only for a request that only reads and has no body."""
    collector = Collector(reading, request.limits.batch)
    check_query_string(request.query_string, collector)
    if not request.body:
        if request.method in ("GET", "HEAD", "OPTIONS"):
            return []
        raise Unreadable("the body is empty")
    _read_body(request, reading, collector)
    if not collector.queries:
        raise Unreadable("the request holds no query")
    return collector.queries


def _read_body(request: Request, reading: Reading, collector: Collector) -> None:
    body = request.body
    media_type, parameters = parse_content_type(request.headers.get("content-type", ""), body)
    json_length = request.headers.get("inference-header-content-length")

    if media_type.startswith("multipart/"):
        _require("multipart", reading)
        if media_type != "multipart/form-data" or json_length is not None:
            raise Unsupported("the only multipart type that can be checked is a plain multipart/form-data")
        read_multipart(body, parameters.get("boundary", ""), collector)
        return
    if media_type == _FORM_TYPE and json_length is None and is_form(body):
        _require("form", reading)
        read_form(body, collector)
        return
    # curl and urllib put this type on any body, so it is believed only as far as it could matter.
    if media_type == _FORM_TYPE and hides_field(body):
        raise Unsupported(
            "the body is labelled as a form and is not one: "
            "send Content-Type: application/json, text/plain or application/octet-stream"
        )

    # Most servers parse JSON whatever its label says.
    if json_length is None and not is_json_type(media_type) and not _JSON_START.match(body):
        _require("raw", reading)
        collector.add_bytes(body)
        return
    if reading.takes_text and media_type.startswith("text/") and "raw" in reading.formats:
        raise Unsupported("the body could be read as JSON or as text: send Content-Type: application/json")
    end = len(body) if json_length is None else _json_end(json_length, body)
    document = parse_json(body[:end], request.limits)
    if not isinstance(document, dict):
        raise Unreadable("a JSON request must be an object")
    if json_length is not None or is_open_inference(document):
        _require("v2", reading)
        read_open_inference(document, body[end:], collector)
    else:
        _require("json", reading)
        read_instances(document, collector)


def _require(name: str, reading: Reading) -> None:
    if name not in reading.formats:
        raise Unsupported(
            f"the body's format is {name}; this service takes {', '.join(sorted(reading.formats))}"
        )


def _json_end(header: str, body: bytes) -> int:
    if not re.fullmatch("[0-9]{1,12}", header) or int(header) > len(body):
        raise Unreadable("Inference-Header-Content-Length must be a number of bytes within the body")
    if int(header) == 0:
        raise Unsupported(
            "binary data without a JSON header has no datatype or shape, so it cannot be checked"
        )
    return int(header)
