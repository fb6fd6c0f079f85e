"""Getting at an encoded image's bytes, and having Pillow open them in the formats that are read."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from PIL import Image, UnidentifiedImageError

from blacklight import InvalidQuery

MAX_FILE_BYTES = 1 << 30
# Pillow's other readers are little used and little hardened, and one of them starts Ghostscript.
_COMMON = ("JPEG", "PNG", "GIF", "BMP", "PPM")
_FORMATS = (*_COMMON, "WEBP", "TIFF", "AVIF")
_HEIF_BRANDS = (b"heic", b"heix", b"hevc", b"hevx", b"heim", b"heis", b"hevm", b"hevs", b"mif1", b"msf1")


def encoded_bytes(query: Any) -> bytes | None:
    """None if the query is no file of any kind."""
    if isinstance(query, bytes | bytearray | memoryview):
        return bytes(query)
    if isinstance(query, Path):
        return _read_path(query)
    if isinstance(query, str):
        raise InvalidQuery(
            "a str is never opened as a path or URL: give bytes, or a pathlib.Path of your own"
        )
    return _read_stream(query) if hasattr(query, "read") else None


def _too_long() -> InvalidQuery:
    return InvalidQuery(f"the file is past the limit of {MAX_FILE_BYTES >> 30} GiB")


def _read_path(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InvalidQuery(f"there is no file at {str(path)!r}")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise _too_long()
        return path.read_bytes()
    except OSError as error:
        raise InvalidQuery(f"cannot read {str(path)!r}: {error.strerror}") from error


def _read_stream(stream: Any) -> bytes:
    """Pillow reads a file from its start, and `read` from where it stands: the image may be at either."""
    try:
        position = stream.tell()
        try:
            stream.seek(0, io.SEEK_END)
            too_long = stream.tell() > MAX_FILE_BYTES
            stream.seek(0)
            data = b"" if too_long else stream.read()
        finally:
            stream.seek(position)
    except (OSError, ValueError, AttributeError) as error:
        raise InvalidQuery(
            "a file must be open, binary and seekable, or the check would use it up: give its bytes"
        ) from error
    if too_long:
        raise _too_long()
    if not isinstance(data, bytes):
        raise InvalidQuery("the file is open as text: open it with mode 'rb'")
    if not position or not _has_signature(data[position : position + 16]):
        return data
    if _has_signature(data[:16]):
        raise InvalidQuery("the file holds one image at its start and one where it stands: give the bytes")
    return data[position:]


def _has_signature(prefix: bytes) -> bool:
    Image.init()
    tests = (Image.OPEN[name][1] for name in _readable())
    return len(prefix) == 16 and any(test is not None and test(prefix) for test in tests)


def _readable() -> list[str]:
    """Our formats, and those that the user has registered with Pillow."""
    return [
        name
        for name, (factory, _) in list(Image.OPEN.items())
        if name in _FORMATS or not getattr(factory, "__module__", "").startswith("PIL.")
    ]


def open_image(file: io.BytesIO) -> Image.Image:
    """Use it under `decoding`."""
    try:
        Image.preinit()
        return Image.open(file, formats=_COMMON)
    except UnidentifiedImageError:
        Image.init()
    readable = _readable()
    # Some formats have no signature, and Pillow tries them before TIFF and WebP. A file that fits one of
    # them too would show the model another picture than us.
    unsigned = [name for name, (_, test) in list(Image.OPEN.items()) if test is None and name not in readable]
    try:
        image = Image.open(file, formats=[*unsigned, *(name for name in readable if name not in _COMMON)])
    except UnidentifiedImageError as error:
        raise InvalidQuery(_why_unknown(file.getvalue()[:16], readable)) from error
    if image.format in unsigned:
        raise InvalidQuery(f"not an image that is read: Pillow would take it for the format {image.format}")
    return image


def _why_unknown(prefix: bytes, readable: list[str]) -> str:
    if prefix[4:8] == b"ftyp" and prefix[8:12] in _HEIF_BRANDS and "HEIF" not in readable:
        return (
            "a HEIC image needs a plug-in: install pillow-heif, and call pillow_heif.register_heif_opener()"
        )
    if prefix.startswith((b"\xff\x0a", b"\0\0\0\x0cJXL ")) and "JXL" not in readable:
        return "a JPEG XL image needs a plug-in: install pillow-jxl-plugin, and import pillow_jxl"
    return f"not an image in a known format ({', '.join(sorted(readable))}), or its header is damaged"


@contextmanager
def decoding() -> Iterator[None]:
    """Pillow's readers raise a dozen kinds of exception, some of which quote the file."""
    try:
        yield
    except InvalidQuery:
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise InvalidQuery("the image is past Pillow's own limit, PIL.Image.MAX_IMAGE_PIXELS") from error
    except MemoryError as error:
        raise InvalidQuery("there is not enough memory to decode the image: lower max_pixels") from error
    except Exception as error:
        raise InvalidQuery(f"the image file is truncated or damaged ({type(error).__name__})") from error
