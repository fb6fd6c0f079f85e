"""Finding the queries in a request, with the user's extractor or the built-in formats."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

from ..errors import ConfigError, InvalidQuery
from .formats import FORMATS, Reading, read_queries
from .refusal import TooLarge, Unreadable
from .request import Request

Extractor = Callable[[Request], Sequence[Any] | None]


def make_reading(
    takes_text: bool, formats: Collection[str] | None, ignore: Collection[str], shape: Sequence[int] | None
) -> Reading:
    chosen = frozenset(FORMATS if formats is None else as_names(formats))
    if not chosen <= set(FORMATS):
        raise ConfigError(
            f"unknown formats {sorted(chosen - set(FORMATS))}: choose from {', '.join(FORMATS)}"
        )
    if shape is not None and not (0 < len(shape) <= 8 and all(isinstance(n, int) and n > 0 for n in shape)):
        raise ConfigError(f"shape must be 1 to 8 positive integers, such as (28, 28), not {shape!r}")
    return Reading(
        takes_text=takes_text,
        formats=chosen,
        ignore=frozenset(as_names(ignore)),
        shape=None if shape is None else tuple(shape),
    )


def as_names(names: Collection[str]) -> Collection[str]:
    """A lone string is one name, not a collection of letters."""
    return [names] if isinstance(names, str) else names


def check_extractor(extractor: Extractor | None) -> None:
    if extractor is not None and (not callable(extractor) or inspect.iscoroutinefunction(extractor)):
        raise ConfigError("an extractor must be a plain function from a Request to a list of queries")


def extract(request: Request, extractor: Extractor | None, reading: Reading) -> Sequence[Any]:
    queries = None if extractor is None else _call(extractor, request)
    if queries is None:
        return read_queries(request, reading)
    # A lone text or array would be checked letter by letter or row by row, which stops nothing.
    if not isinstance(queries, list | tuple):
        raise Unreadable(f"the extractor must return a list of queries, not {type(queries).__name__}")
    if len(queries) > request.limits.batch:
        raise TooLarge(f"the request holds more than {request.limits.batch} queries")
    if not queries and (request.body or request.query_string):
        raise Unreadable("the request holds no query")
    if not reading.takes_text and any(isinstance(query, str) for query in queries):
        raise Unreadable("a query is a string, and the featurizer does not take text")
    return queries


def _call(extractor: Extractor, request: Request) -> Sequence[Any] | None:
    try:
        return extractor(request)
    except InvalidQuery:
        raise
    except Exception as error:
        # Only the type: the message of a KeyError or a ValueError may quote the query.
        raise Unreadable(f"the request could not be read ({type(error).__name__} in the extractor)") from None
