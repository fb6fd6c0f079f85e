"""What the operator says about the model's preprocessing: the image featurizer's options, checked."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any, Literal

from blacklight import ConfigError

MAX_PIXELS = 128_000_000
Size = tuple[int, int]
Colour = tuple[float, ...]
_CHOICES = {
    "mode": ("auto", "RGB", "L"),
    "resample": ("bilinear", "bicubic", "lanczos", "box", "nearest", "opencv-nearest", "opencv-linear"),
    "cast": (None, "scale", "clip", "wrap"),
    "palette": (None, "colours", "indices"),
    "orientation": (None, "exif", "stored"),
    "frames": (None, "first"),
}


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    """The options of ImageFeaturizer. Where a step is None, every plausible form of it is checked."""

    size: Size | None
    bounds: tuple[float, float]
    mode: str
    background: Colour | Literal["drop"] | None
    resize: Size | int | None
    resample: str
    cast: str | None
    palette: str | None
    orientation: str | None
    frames: str | None
    max_pixels: int

    @classmethod
    def checked(
        cls, *, size: Any, bounds: Any, background: Any, resize: Any, max_pixels: Any, **choices: Any
    ) -> Pipeline:
        for name, value in choices.items():
            if value not in _CHOICES[name]:
                allowed = ", ".join(repr(choice) for choice in _CHOICES[name] if choice)
                raise ConfigError(f"{name} must be one of {allowed}, not {value!r}")
        low, high = _numbers("bounds", bounds, 2)
        if low >= high:
            raise ConfigError(f"bounds must be (low, high) with low below high, not {bounds!r}")
        if not _is_whole(max_pixels) or max_pixels < 1:
            raise ConfigError(f"max_pixels must be a positive whole number, not {max_pixels!r}")
        if size is None and (resize is not None or choices["resample"] != "bilinear"):
            raise ConfigError("resize and resample have no effect without size, the model's input")
        size = None if size is None else _size("size", size)
        return cls(
            size=size,
            bounds=(low, high),
            background=_background(background),
            resize=_resize(resize, size),
            max_pixels=int(max_pixels),
            **choices,
        )


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) % 1 == 0


def _size(name: str, value: Any) -> Size:
    height, width = _numbers(name, [value, value] if _is_whole(value) else value, 2)
    if min(height, width) < 1 or height % 1 or width % 1 or height * width > MAX_PIXELS:
        raise ConfigError(f"{name} must be (height, width) in whole pixels, not {value!r}")
    return int(height), int(width)


def _resize(value: Any, size: Size | None) -> Size | int | None:
    """A shorter side stays a number, and False stays False."""
    if value is None or value is False or size is None:
        return value  # type: ignore[no-any-return]
    height, width = _size("resize", value)
    if height < min(size) if _is_whole(value) else height < size[0] or width < size[1]:
        raise ConfigError(f"resize={value!r} is smaller than size={size}, which is cropped from it")
    return height if _is_whole(value) else (height, width)


def _background(value: Any) -> Colour | Literal["drop"] | None:
    if value is None:
        return None
    if isinstance(value, str) and value == "drop":
        return "drop"
    colour = _numbers("background, unless it is 'drop',", value, 3)
    if not all(0 <= channel <= 255 for channel in colour):
        raise ConfigError(f"background must be red, green and blue from 0 to 255, not {value!r}")
    return colour


def _numbers(name: str, value: Any, count: int) -> tuple[float, ...]:
    try:
        found = () if isinstance(value, str) else tuple(float(item) for item in value)
    except (TypeError, ValueError):
        found = ()
    if len(found) != count or not all(map(math.isfinite, found)):
        raise ConfigError(f"{name} must be {count} numbers, not {value!r}")
    return found
