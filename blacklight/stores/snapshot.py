"""A memory history in a file.

    magic | format | header size | header (JSON) | ids | times | sketches | flags | SHA-256 of all before it

Numbers are little-endian. The checksum finds damage; it does not stop someone who can write the file.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import struct
import tempfile
from pathlib import Path

import numpy as np

from ..errors import ConfigError
from .base import Rules
from .memory import History

FORMAT = 1
_MAGIC = b"Blacklight history\n"
_START = struct.Struct(f"<{len(_MAGIC)}sII")
_CHECKSUM_SIZE = 32


def write_snapshot(path: str | os.PathLike[str], history: History, rules: Rules) -> None:
    """Replace the file in one step: a reader, or a crash, meets the old snapshot or the new one."""
    fields = {"signature": rules.signature, "entries": len(history.ids), "last_id": history.last_id}
    header = json.dumps(fields).encode()
    # Spaces bring the arrays onto a multiple of 8 bytes.
    header += b" " * (-(_START.size + len(header)) % 8)
    columns = (history.ids, "<i8"), (history.times, "<i8"), (history.sketches, "<u4"), (history.flagged, "u1")
    parts = [memoryview(_START.pack(_MAGIC, FORMAT, len(header)) + header)]
    parts += [np.ascontiguousarray(values, dtype).ravel().data for values, dtype in columns]

    target = Path(os.path.realpath(path))
    try:
        descriptor, temporary = tempfile.mkstemp(prefix=".blacklight-", suffix=".part", dir=target.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    try:
        with open(descriptor, "wb") as file:
            checksum = hashlib.sha256()
            for part in parts:
                checksum.update(part)
                file.write(part)
            file.write(checksum.digest())
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException:
        Path(temporary).unlink(missing_ok=True)
        raise
    # The rename survives a power cut only once the folder is on disk. Not every system can ask for that.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read_snapshot(path: str | os.PathLike[str], rules: Rules) -> History:
    place = os.fspath(path)
    with open(path, "rb") as file:
        start = file.read(_START.size)
        if len(start) < _START.size or not start.startswith(_MAGIC):
            raise ConfigError(f"{place} is not a saved Blacklight history, or is damaged")
        _, version, header_size = _START.unpack(start)
        if version != FORMAT:
            raise ConfigError(f"the history in {place} has format {version}, and this release reads {FORMAT}")
        rest = memoryview(file.read())
    body, checksum = rest[:-_CHECKSUM_SIZE], hashlib.sha256(start)
    checksum.update(body)
    if checksum.digest() != rest[-_CHECKSUM_SIZE:]:
        raise ConfigError(f"{place} is damaged: it is cut short, or its checksum does not match")

    inconsistent = ConfigError(f"{place} is damaged: its contents do not agree with its header")
    try:
        header = json.loads(bytes(body[:header_size]))
        signature, count, last_id = dict(header["signature"]), header["entries"], header["last_id"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise inconsistent from None
    rules.require_same(signature, place)
    data = np.frombuffer(body[header_size:], np.uint8)
    if type(count) is not int or type(last_id) is not int or len(data) != count * (17 + 4 * rules.width):
        raise inconsistent
    ids, times, sketches, flags = np.split(data, np.cumsum([8, 8, 4 * rules.width]) * count)
    history = History(
        sketches=sketches.view("<u4").reshape(count, rules.width),
        ids=ids.view("<i8"),
        times=times.view("<i8"),
        flagged=flags != 0,
        last_id=last_id,
    )
    if not history.ids.max(initial=0) <= last_id < 1 << 62 or (np.diff(history.ids, prepend=0) <= 0).any():
        raise inconsistent
    return history
