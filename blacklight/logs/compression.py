"""Opening a file whatever it is compressed with."""

from __future__ import annotations

import contextlib
import importlib
import re
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from .record import UnreadableLog

SUFFIXES = (".gz", ".bz2", ".xz", ".lzma", ".zst", ".zstd")
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
# By their first bytes, since rotation and downloads change a file's name.
_MODULES = (
    (re.compile(rb"\x1f\x8b\x08"), "gzip"),
    (re.compile(rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)"), "bz2"),
    (re.compile(rb"\xfd7zXZ\0|\]\0\0"), "lzma"),
    (re.compile(rb"\x28\xb5\x2f\xfd"), _ZSTD),
)
_ZIPPED_LOG = re.compile(r"\.(?:jsonl?|ndjson|log|csv|tsv|txt)$", re.IGNORECASE)


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The content, decompressed. Reading raises one of `files.DAMAGE` where it is damaged."""
    if (member := zipped_log(path)) is not None:
        with zipfile.ZipFile(path) as archive, open_member(archive, member) as stream:
            yield stream
        return
    with path.open("rb") as file:
        head = file.peek(16)
        name = next((name for signature, name in _MODULES if signature.match(head)), None)
        if name is None:
            yield file
            return
        try:
            module = importlib.import_module(name)
        except ImportError:
            cure = "pip install '.[logs]'" if name == _ZSTD else "this Python was built without it"
            raise UnreadableLog(f"unpacking it needs the module {name}: {cure}") from None
        try:
            with module.open(file) as unpacked:
                yield unpacked
        except getattr(module, "ZstdError", ()) as error:
            raise OSError(str(error)) from error


def zipped_log(path: Path) -> str | None:
    """The name of the member, if `path` is a zip archive of one log, as Windows compresses a file."""
    if path.suffix.lower() != ".zip":
        return None
    with contextlib.suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX/")]
        if len(names) == 1 and _ZIPPED_LOG.search(names[0]):
            return names[0]
    return None


def open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    try:
        return archive.open(name)
    except RuntimeError as error:
        # zipfile's way of saying that a member is encrypted, or packed by a method that it lacks.
        raise UnreadableLog(f"cannot be unpacked: {error}") from error
