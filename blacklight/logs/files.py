"""Finding log files, and what can go wrong in reading them."""

from __future__ import annotations

import contextlib
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

MAX_ENTRY_BYTES = 256 * 2**20
"""The most that one line, cell, array row or image may take."""

DAMAGE: tuple[type[Exception], ...] = (
    OSError,
    EOFError,
    UnicodeDecodeError,
    NotImplementedError,
    zlib.error,
    zipfile.BadZipFile,
)
"""What reading a damaged file or archive raises."""

# Python can be built without lzma.
with contextlib.suppress(ImportError):
    import lzma

    DAMAGE += (lzma.LZMAError,)


def describe_damage(error: Exception) -> str:
    return getattr(error, "strerror", None) or f"damaged or cut short ({str(error) or type(error).__name__})"


def natural_key(name: str) -> tuple[list[tuple[str, int]], str]:
    """Sorts query2 before query10, whatever their letter case."""
    parts = re.findall(r"(\D*)(\d{0,100})", name.casefold())
    return [(text, int(digits) if digits else -1) for text, digits in parts], name


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def walk(folder: Path, visited: set[str] | None = None) -> Iterator[Path]:
    """The files under `folder` in natural order, hidden ones apart, and any folder that cannot be listed."""
    visited = set() if visited is None else visited
    real = os.path.realpath(folder)
    if real in visited:
        return
    visited.add(real)
    try:
        names = sorted(os.listdir(folder), key=natural_key)
    except OSError:
        yield folder
        return
    for path in (folder / name for name in names if not is_hidden(name)):
        if os.path.isdir(path):
            yield from walk(path, visited)
        else:
            yield path
