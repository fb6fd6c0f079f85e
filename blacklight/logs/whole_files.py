"""Queries that are whole files, alone or in a zip archive."""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from .compression import open_bytes, open_member
from .files import DAMAGE, MAX_ENTRY_BYTES, describe_damage, is_hidden, natural_key
from .kinds import extension
from .record import Record, UnreadableLog

_HEAD_BYTES = 16


def read_files(path: Path, is_query: Callable[[str, bytes], bool]) -> Iterator[Record]:
    """The bytes of the file, or of each file of a .zip in natural order.

    `is_query` gets a file's extension, in lower case, and its first 16 bytes. Other files are passed over.
    """
    if extension(path) != ".zip":
        with open_bytes(path) as file:
            yield from _whole(str(path), extension(path), file, is_query)
        return
    with open_bytes(path) as file, zipfile.ZipFile(file) as archive:
        for name in sorted(archive.namelist(), key=natural_key):
            member = PurePosixPath(name)
            if name.endswith("/") or any(map(is_hidden, member.parts)):
                continue
            try:
                with open_member(archive, name) as stream:
                    yield from _whole(f"{path}:{name}", member.suffix.lower(), stream, is_query)
            except UnreadableLog as error:
                yield Record(f"{path}:{name}", error=str(error))
            except DAMAGE as error:
                yield Record(f"{path}:{name}", error=describe_damage(error))


def _whole(source: str, suffix: str, file: IO[bytes], is_query: Callable[[str, bytes], bool]) -> list[Record]:
    head = file.read(_HEAD_BYTES)
    if not is_query(suffix, head):
        return []
    content = bytearray(head)
    while piece := file.read(2**20):
        content += piece
        if len(content) > MAX_ENTRY_BYTES:
            return [Record(source, error=f"the file is larger than {MAX_ENTRY_BYTES >> 20} MiB")]
    return [Record(source, bytes(content))]
