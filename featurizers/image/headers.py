"""How much an encoded image holds, learnt without decoding it or making room for its pixels.

Pillow may allocate a whole canvas when it opens a PNG, GIF or WebP, so those are walked here.
"""

from __future__ import annotations

import io
import math
import struct
from collections.abc import Callable
from typing import NamedTuple

from PIL import Image

from blacklight import InvalidQuery

from .arrays import BAND_PIXELS, count_pixels, describe_limit, too_many_frames
from .opening import decoding, open_image
from .pipeline import Pipeline
from .webp import is_webp

MAX_FRAMES = 10_000
_TIFF_TILE_SIDES = (322, 323)


class Extent(NamedTuple):
    """What decoding will unpack: the pixels of all frames, and how many frames.

    `opened` is the image, still undecoded, where measuring it has left it at its only frame.
    """

    pixels: int
    frames: int
    opened: Image.Image | None = None


class _Canvas(NamedTuple):
    height: int
    width: int
    frames: int


class _Metered(io.BytesIO):
    """A file that can be read in only so many pieces. Each costs time, and a hostile file is all pieces."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self.reads_left: float = 200_000 + len(data) // 64

    def read(self, size: int | None = -1, /) -> bytes:
        self.reads_left -= 1
        if self.reads_left < 0:
            raise InvalidQuery("the image file is cut into more pieces than any encoder would make")
        return super().read(size)


def measure(data: bytes, pipeline: Pipeline) -> Extent:
    """Raises InvalidQuery if the image is past a limit, or its header cannot be read."""
    file, limit, first_only = _Metered(data), pipeline.max_pixels, pipeline.frames == "first"
    with decoding():
        if (walk := _walker(data)) is not None:
            height, width, frames = walk(file, first_only)
            frames = 1 if first_only else max(1, frames)
            _refuse_endless_frames(frames)
            return Extent(count_pixels(height, width, limit, frames), frames)
        image = _open_within(file, limit)
        if image.format in ("JPEG", "MPO"):
            # The further pictures of a camera's JPEG are previews and depth maps, which no decoder shows.
            _refuse_endless_scans(data)
        elif not first_only and getattr(image, "is_animated", False):
            return _pages(image, limit)
        file.reads_left = math.inf
        return Extent(_page_pixels(image, limit), 1, image)


def _open_within(file: _Metered, limit: int) -> Image.Image:
    try:
        return open_image(file)
    except (Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        refused_from = (Image.MAX_IMAGE_PIXELS or 0) * (1 if isinstance(error, Warning) else 2)
        if limit > refused_from:
            raise
        raise InvalidQuery(f"the image is past {describe_limit(limit)}") from error


def _walker(data: bytes) -> Callable[[_Metered, bool], _Canvas] | None:
    if data.startswith(b"\x89PNG\r\n\x1a\n"):
        return _png
    if data.startswith((b"GIF87a", b"GIF89a")):
        return _gif
    return _webp if is_webp(data) else None


def _refuse_endless_frames(frames: int) -> None:
    if frames > MAX_FRAMES:
        raise too_many_frames(f"the limit of {MAX_FRAMES:,} frames")


def _refuse_endless_scans(data: bytes) -> None:
    """Each scan of a JPEG is a pass over all its pixels. Encoders write about ten, and chance adds a few."""
    if data.count(b"\xff\xda") > 100 + len(data) // 16_384:
        raise InvalidQuery("the JPEG file has more scans than any encoder would make")


def _pages(image: Image.Image, limit: int) -> Extent:
    """For formats in which each frame has a size of its own."""
    pixels = frames = 0
    while True:
        try:
            image.seek(frames)
        except EOFError:
            return Extent(pixels, frames)
        pixels, frames = pixels + _page_pixels(image, limit), frames + 1
        if pixels > limit:
            raise too_many_frames(describe_limit(limit))
        _refuse_endless_frames(frames)


def _page_pixels(image: Image.Image, limit: int) -> int:
    pixels = count_pixels(image.height, image.width, limit)
    # A tile is unpacked whole, however little of it lies within the picture.
    across, down = (getattr(image, "tag_v2", {}).get(tag, 0) for tag in _TIFF_TILE_SIDES)
    return count_pixels(down, across, limit) if across * down > max(pixels, BAND_PIXELS) else pixels


def _png(file: _Metered, first_only: bool) -> _Canvas:
    height = width = frames = 0
    has_cover = True
    file.seek(8)
    while True:
        length, kind = struct.unpack(">I4s", file.read(8))
        end = file.tell() + length + 4
        if kind == b"IHDR":
            across, down = struct.unpack(">II", file.read(8))
            height, width = max(height, down), max(width, across)
        elif kind == b"acTL":
            frames = max(frames, int.from_bytes(file.read(4)))
        elif kind == b"fcTL":
            has_cover = False
        elif kind in (b"IDAT", b"fdAT", b"IEND"):
            # An animation may begin with a picture that is none of its frames.
            return _Canvas(height, width, frames + has_cover)
        file.seek(end)


def _gif(file: _Metered, first_only: bool) -> _Canvas:
    """This skips stray bytes just as Pillow does, so that both meet the same frames."""

    def block() -> bytes:
        length = file.read(1)
        return file.read(length[0]) if length else b""

    def skip_palette(flags: int) -> None:
        file.seek(3 << (flags & 7) + 1 if flags & 128 else 0, io.SEEK_CUR)

    width, height, flags = struct.unpack("<6xHHB2x", file.read(13))
    skip_palette(flags)
    frames = 0
    while (kind := file.read(1)) not in (b"", b";") and frames <= (0 if first_only else MAX_FRAMES):
        if kind == b",":
            left, top, across, down, flags = struct.unpack("<HHHHB", file.read(9))
            # A frame that reaches past the canvas makes it grow.
            height, width, frames = max(height, top + down), max(width, left + across), frames + 1
            skip_palette(flags)
            file.seek(1, io.SEEK_CUR)
        elif kind == b"!":
            label, first = file.read(1), block()
            if label == b"\xfe" and not first:
                continue
            if label == b"\xff" and not frames and first.startswith(b"NETSCAPE2.0"):
                block()
        else:
            continue
        while block():
            pass
    return _Canvas(height, width, frames)


def _webp(file: _Metered, first_only: bool) -> _Canvas:
    kind, length, header = struct.unpack("<12x4sI10s", file.read(30).ljust(30, b"\0"))
    if kind == b"VP8 ":
        width, height = struct.unpack("<6xHH", header)
        return _Canvas(height & 0x3FFF, width & 0x3FFF, 1)
    if kind == b"VP8L":
        bits = int.from_bytes(header[1:5], "little")
        return _Canvas((bits >> 14 & 0x3FFF) + 1, (bits & 0x3FFF) + 1, 1)
    if kind != b"VP8X":
        raise InvalidQuery("the WebP file's header is damaged")
    width, height = (int.from_bytes(header[at : at + 3], "little") + 1 for at in (4, 7))
    frames = 0
    file.seek(20 + length + length % 2)
    while len(chunk := file.read(8)) == 8:
        kind, length = struct.unpack("<4sI", chunk)
        frames += kind == b"ANMF"
        file.seek(length + length % 2, io.SEEK_CUR)
    # An animation of one frame takes as much memory to decode as one of two.
    return _Canvas(height, width, 2 if frames == 1 else frames)
