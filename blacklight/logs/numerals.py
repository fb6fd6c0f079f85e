"""Numbers as spreadsheets write them."""

from __future__ import annotations

import re
import unicodedata

_EITHER = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}", re.ASCII)
_DECIMAL_POINT = re.compile(r"[+-]?(?:\d{1,3}(?:[,' ]\d{3})+|\d+)(?:\.\d+)?", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?(?:\d{1,3}(?:[.' ]\d{3})+|\d+)(?:,\d+(?:[eE][+-]?\d+)?)?", re.ASCII)


def plain_number(cell: str, delimiter: str) -> str:
    """A number with a decimal point and without grouping. Any other cell stays as it is.

    Raises:
        ValueError: Its comma could mark decimals or thousands.
    """
    text = unicodedata.normalize("NFKC", cell)
    if _EITHER.fullmatch(text):
        # Spreadsheets put semicolons between cells where the comma marks decimals.
        if delimiter != ";":
            raise ValueError("its comma could mark decimals or thousands: save numbers without grouping")
        return text.replace(",", ".")
    if _DECIMAL_POINT.fullmatch(text):
        return re.sub("[,' ]", "", text)
    if _DECIMAL_COMMA.fullmatch(text):
        return re.sub("[.' ]", "", text).replace(",", ".")
    return cell
