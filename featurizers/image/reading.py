"""Images from files, archives, arrays and logged requests."""

from __future__ import annotations

import base64
import math
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from blacklight.logs import Record, UnknownFormat, UnreadableLog
from blacklight.logs.arrays import ARRAY_EXTENSIONS, Header, open_member, read_arrays
from blacklight.logs.columns import NoQueryColumn
from blacklight.logs.files import (
    DAMAGE,
    MAX_ENTRY_BYTES,
    describe_damage,
    extension,
    is_hidden,
    natural_key,
    open_bytes,
)
from blacklight.logs.json_lines import JSON_EXTENSIONS, read_json

_EXTENSIONS = re.compile(r"\.(a?png|jpe?g|jpe|jfif|bmp|gif|tiff?|webp|avif|hei[cf]|jp2|p[bgnp]m)")
# Uploads are often stored without an extension.
_SIGNATURES = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|BM....\0{4}", re.DOTALL)
_NAMES = (("image", "images", "b64", "pixels"), ("query", "queries", "input", "inputs", "instances", "x"))
_CHANNELS = (1, 3, 4)
_SMALLEST_FLATTENED = 28 * 28


def read(path: Path, *, column: str | None = None, encoding: str | None = None) -> Iterator[Record]:
    """An image file, the images of a .zip, the images in a NumPy file, or one field of JSON Lines."""
    kind = extension(path)
    if kind in ARRAY_EXTENSIONS:
        yield from read_arrays(path, column, _NAMES, _holds_images, _is_stack)
    elif kind in JSON_EXTENSIONS:
        yield from _read_requests(path, column, encoding)
    elif kind == ".zip":
        yield from _read_archive(path)
    else:
        with open_bytes(path) as file:
            record = _encoded(str(path), kind, file)
        if record is None:
            raise UnknownFormat("not an image or a log of images (.npy, .npz, .zip, .jsonl)")
        yield record


def _encoded(source: str, kind: str, file: IO[bytes]) -> Record | None:
    """None for a file that neither its name nor its first bytes declare an image."""
    head = file.read(16)
    if not _EXTENSIONS.fullmatch(kind) and not _SIGNATURES.match(head):
        return None
    content = bytearray(head)
    while piece := file.read(2**20):
        content += piece
        if len(content) > MAX_ENTRY_BYTES:
            return Record(source, error=f"the file is larger than {MAX_ENTRY_BYTES >> 20} MiB")
    return Record(source, bytes(content))


def _read_archive(path: Path) -> Iterator[Record]:
    found = False
    with open_bytes(path) as file, zipfile.ZipFile(file) as archive:
        for name in sorted(archive.namelist(), key=natural_key):
            member = PurePosixPath(name)
            if name.endswith("/") or any(map(is_hidden, member.parts)):
                continue
            try:
                with open_member(archive, name) as stream:
                    record = _encoded(f"{path}:{name}", member.suffix.lower(), stream)
            except UnreadableLog as error:
                record = Record(f"{path}:{name}", error=str(error))
            except DAMAGE as error:
                record = Record(f"{path}:{name}", error=describe_damage(error))
            if record is not None:
                found = True
                yield record
    if not found:
        raise UnknownFormat("the archive holds no images")


def _holds_images(header: Header) -> int:
    """An array of two axes ranks lower, since beside images it is likely to be their labels."""
    if header.dtype.kind not in "buif":
        return 0
    return {2: 1, 3: 2, 4: 2}.get(len(header.shape), 0)


def _is_stack(header: Header) -> bool:
    shape = header.shape
    if len(shape) == 2:
        if shape[0] != shape[1] and _looks_flattened(shape[1]):
            raise UnreadableLog(
                f"shape {shape} could be one grey image or {shape[0]} flattened images; "
                "save it as (images, height, width, channels)"
            )
        return False
    if len(shape) == 3 and shape[2] in _CHANNELS:
        return False
    if len(shape) == 3 and shape[0] in (3, 4):
        raise UnreadableLog(
            f"shape {shape} could be one colour image or {shape[0]} grey ones; "
            f"save it as {(1, *shape)} for one, or as {(*shape, 1)} for several"
        )
    return True


def _looks_flattened(length: int) -> bool:
    return length >= _SMALLEST_FLATTENED and any(math.isqrt(length // c) ** 2 * c == length for c in (1, 3))


def _read_requests(path: Path, column: str | None, encoding: str | None) -> Iterator[Record]:
    try:
        for record in read_json(path, column, _NAMES, encoding):
            if record.error is not None:
                yield record
            else:
                yield from _from_json(record.source, record.query)
    except NoQueryColumn as error:
        if column is not None:
            raise
        # Folders of images often come with their labels in JSON.
        raise UnknownFormat(str(error)) from error


def _from_json(source: str, value: Any) -> Iterator[Record]:
    if isinstance(value, dict) and "b64" in value:
        value = value["b64"]
    if isinstance(value, str):
        yield _from_base64(source, value)
    elif isinstance(value, list) and value and all(isinstance(item, str | dict) for item in value):
        for index, item in enumerate(value):
            yield from _from_json(f"{source}[{index}]", item)
    else:
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.empty(0)
        if array.dtype.kind not in "buif" or not 2 <= array.ndim <= 4:
            yield Record(source, error="expected an image, in base64 or as rows of numbers of equal length")
        elif array.ndim == 4:
            yield from (Record(f"{source}[{index}]", image) for index, image in enumerate(array))
        else:
            yield Record(source, array)


def _from_base64(source: str, text: str) -> Record:
    payload = "".join(re.sub(r"^data:[\w/+.-]*;base64,", "", text).split())
    try:
        return Record(source, base64.b64decode(payload + "=" * (-len(payload) % 4), b"-_", validate=True))
    except ValueError:
        return Record(source, error="not base64 (a path or URL in a log is never opened)")
