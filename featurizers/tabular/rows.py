"""A row in any usual form, as a number or a category for each column."""

from __future__ import annotations

import datetime
import decimal
import math
import numbers
import re
import unicodedata
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blacklight import InvalidQuery

Floats = NDArray[np.float64]
MAX_COLUMNS = 100_000
_EPOCH, _SECOND = np.datetime64(0, "us"), np.timedelta64(1, "s")
_WORDS = {"true": "1", "false": "0", **dict.fromkeys(("", "na", "n/a", "null"), "nan")}
_WITH_SEPARATORS = re.compile(r"[-+]?\d{1,3}([,.'\s]\d{3})+([,.]\d+)?|[-+]?\d+,\d+")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Row(NamedTuple):
    """One value for each column.

    Attributes:
        numbers: NaN where a value is missing or is a category.
        categories: A code from 1 where a value is a category, else 0. None if the row has no category.
        content: The values as the model gets them.
    """

    numbers: Floats
    categories: Floats | None
    content: Any


def names_of(query: Any) -> list[str] | None:
    """A mapping and a row of pandas name their columns."""
    return [str(name) for name, _ in query.items()] if hasattr(query, "items") else None


def read_row(query: Any, columns: Sequence[str] | None) -> Row:
    """Names are matched to `columns`, if there are both. Otherwise values are taken in their order."""
    if hasattr(query, "iloc") and query.ndim == 2:
        if len(query) != 1:
            raise InvalidQuery(f"a query is one row of a table, not {len(query)}")
        query = dict(zip(query.columns, next(query.itertuples(index=False, name=None)), strict=True))
    if not hasattr(query, "items"):
        return _from_values(_as_values(query))
    named = {str(name): value for name, value in query.items()}
    if columns is None:
        return _from_values(list(named.values()))
    absent = [name for name in columns if name not in named]
    if 2 * len(absent) > len(columns):
        raise InvalidQuery(f"the row lacks {len(absent)} of the sample's columns, such as {absent[0]!r}")
    row = _from_values([named.pop(name, None) for name in columns])
    # The model may read a column that the sample lacked, so a change in one makes no exact repeat.
    others = {name: _plain(named[name]) for name in sorted(named)}
    return row._replace(content=[row.content, others]) if others else row


def _as_values(query: Any) -> Any:
    if hasattr(query, "toarray"):
        query = query.toarray()
    elif hasattr(query, "detach"):
        query = query.detach().cpu().double().numpy()
    elif isinstance(query, np.void):
        query = query.tolist()
    if isinstance(query, np.ndarray):
        if query.ndim == 1 or query.shape[:-1] == (1,):
            return query.ravel()
        raise InvalidQuery(f"an array of shape {query.shape} is not one row of a table")
    if not isinstance(query, list | tuple):
        raise InvalidQuery(
            f"a row is a list, an array or a mapping of names to values, not a {type(query).__name__}"
        )
    return query


def _from_values(values: Any) -> Row:
    if not 0 < len(values) <= MAX_COLUMNS:
        raise InvalidQuery(f"a row has from 1 to {MAX_COLUMNS:,} values, not {len(values):,}")
    if not (isinstance(values, np.ndarray) and values.dtype.kind in "biuf"):
        values = [_plain(value) for value in values]
        for place, value in enumerate(values):
            if not isinstance(value, float | str):
                raise InvalidQuery(
                    f"column {place + 1} holds a {type(value).__name__}: no number, text or date"
                )
        if any(isinstance(value, str) for value in values):
            parsed = [_parse(value) if isinstance(value, str) else (value, 0) for value in values]
            found, codes = np.array(parsed, np.float64).T
            return Row(_finite(found), codes, values)
    found = _finite(np.array(values, np.float64))
    # NaN has many forms, and zero two.
    return Row(found, None, np.where(np.isnan(found), np.nan, found + 0.0))


def _finite(found: Floats) -> Floats:
    if np.isinf(found).any():
        raise InvalidQuery(f"column {np.isinf(found).argmax() + 1} holds infinity")
    return found


def _plain(value: Any) -> Any:
    """A float or a str, if the value is anything of the kind. Missing values are NaN, and times seconds."""
    if isinstance(value, str):
        return str(value)
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return math.nan
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return value.timestamp()
    if isinstance(value, datetime.date | np.datetime64):
        return float((np.array(value, "datetime64[us]") - _EPOCH) / _SECOND)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(np.array(value, "timedelta64[us]") / _SECOND)
    if isinstance(value, datetime.time):
        return value.isoformat()
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        try:
            return float(value)
        except OverflowError:
            return math.inf
    return value


def _parse(text: str) -> tuple[float, int]:
    """Text that spells a number or a date is that, as to a model that casts it. The rest are categories."""
    text = unicodedata.normalize("NFKC", text).strip().casefold()
    spelling = _WORDS.get(text, text)
    if _WITH_SEPARATORS.fullmatch(text):
        # A spreadsheet's number. The last separator is the decimal one, unless it occurs twice.
        digits = re.sub(r"['\s]", "", text)
        point = max(",.", key=digits.rfind)
        whole, _, fraction = digits.rpartition(point) if digits.count(point) == 1 else (digits, "", "")
        spelling = re.sub("[,.]", "", whole) + "." + fraction
    try:
        is_date = _ISO_DATE.match(text)
        number = _plain(datetime.datetime.fromisoformat(text.upper())) if is_date else float(spelling)
    except (ValueError, OverflowError):
        number = math.inf
    if math.isinf(number):
        return math.nan, 1 + zlib.crc32(text.encode("utf-8", "surrogatepass"))
    return number, 0
