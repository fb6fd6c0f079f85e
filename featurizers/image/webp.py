"""A large still WebP, decoded in half the memory.

Pillow treats every WebP as an animation, and holds four copies of its canvas at once. The libwebp that it
comes with can decode straight into an array.
"""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np

from .arrays import Pixels

_ANIMATED = 2


def is_webp(data: bytes) -> bool:
    return data.startswith(b"RIFF") and data[8:12] == b"WEBP"


def is_still_webp(data: bytes) -> bool:
    return is_webp(data) and not (data[12:16] == b"VP8X" and int.from_bytes(data[20:21]) & _ANIMATED)


@functools.cache
def _decoder(mode: str) -> Any:
    try:
        from PIL import _webp

        function = getattr(ctypes.CDLL(_webp.__file__), f"WebPDecode{mode}Into")
    except (ImportError, OSError, AttributeError):
        return None
    function.argtypes = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    function.restype = ctypes.c_void_p
    return function


def decode_still(data: bytes, height: int, width: int, mode: str) -> Pixels | None:
    """The pixels in mode RGB or RGBA. None leaves the file to Pillow, also to say what is wrong with it."""
    decode = _decoder(mode)
    if decode is None:
        return None
    out = np.zeros((height, width, len(mode)), np.uint8)
    return out if decode(data, len(data), out.ctypes.data, out.size, out.strides[0]) else None
