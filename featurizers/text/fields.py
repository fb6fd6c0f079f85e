"""A query is one text, or several: a pair, or a row of a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from blacklight import InvalidQuery

MAX_FIELDS = 64


def read_fields(query: Any) -> tuple[tuple[str, ...], Any]:
    """The texts of a query that is not a plain str, and the content by which a repeat of it is known.

    Named texts are put in the order of their names, which a model does not see. None stands for a text that
    was left out. One text alone is the same query however it was wrapped.
    """
    if not isinstance(query, Mapping | list | tuple):
        raise InvalidQuery(
            f"a text query must be a str, or a tuple, list or mapping of them, not {type(query).__name__}"
        )
    if len(query) > MAX_FIELDS:
        raise InvalidQuery(f"a query may hold {MAX_FIELDS} texts, not {len(query):,}: is this a batch?")
    content: Any
    if isinstance(query, Mapping):
        content = {name: query[name] for name in sorted(query, key=str)}
        values = content.values()
    else:
        values = content = list(query)
    texts = tuple(text for text in values if text is not None)
    for text in texts:
        if not isinstance(text, str):
            raise InvalidQuery(f"each text of a pair or row must be a str, not {type(text).__name__}")
    if not texts:
        raise InvalidQuery("the query is empty: it holds no text")
    return texts, texts[0] if len(values) == 1 else content
