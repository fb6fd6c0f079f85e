"""Encoded images and Pillow's images, as bytes in height, width, channel order."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from blacklight import InvalidQuery

from .arrays import MAX_PIXELS, Pixels, as_bytes, refuse_huge, scale

MAX_FILE_BYTES = 1 << 30
# Pillow's other readers are little used and little hardened, and one of them starts Ghostscript.
_FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "PPM", "AVIF")


def read_file(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InvalidQuery(f"there is no file at {str(path)!r}")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InvalidQuery(f"the file is past the limit of {MAX_FILE_BYTES >> 30} GiB")
        return path.read_bytes()
    except OSError as error:
        raise InvalidQuery(f"cannot read {str(path)!r}: {error.strerror}") from error


def open_image(data: bytes) -> Image.Image:
    """Read the header alone."""
    try:
        return Image.open(io.BytesIO(data), formats=_FORMATS)
    except UnidentifiedImageError as error:
        raise InvalidQuery(
            f"not an image in a known format ({', '.join(_FORMATS)}), or its header is damaged"
        ) from error
    except (Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise InvalidQuery(f"the image is past the limit of {MAX_PIXELS // 10**6} megapixels") from error
    except Exception as error:
        raise _damaged(error) from error


def pixels_of(image: Image.Image, bounds: tuple[float, float]) -> Pixels:
    """The current frame, upright. Alpha, if there is any, is the last channel."""
    refuse_huge(image.height, image.width)
    if 0 in image.size:
        raise InvalidQuery("the image is empty")
    try:
        image.load()
        if image.getexif().get(0x0112, 1) != 1:
            image = ImageOps.exif_transpose(image)
        if not image.mode.startswith(("I", "F")):
            mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + (
                "A" if image.has_transparency_data else ""
            )
            image = image if image.mode == mode else image.convert(mode)
        array = np.atleast_3d(np.asarray(image))
    except Exception as error:
        raise _damaged(error) from error
    if image.mode.startswith("I;16") or (image.mode == "I" and array.max() > 255):
        return scale(array, (0, 65535))
    return as_bytes(array, bounds)


def exact_content(image: Image.Image) -> list[Any]:
    """All of a Pillow image that could reach a model."""
    extras = [image.info.get(name) for name in ("transparency", "exif", "icc_profile")]
    return [
        image.mode,
        image.size,
        image.tobytes(),
        image.getpalette(None),
        image.getexif().get(0x0112),
        extras,
    ]


def _damaged(error: Exception) -> InvalidQuery:
    """Pillow's readers raise a dozen kinds of exception, some of which quote the file."""
    return InvalidQuery(f"the image file is truncated or damaged ({type(error).__name__})")
