"""The image featurizer."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from blacklight import ConfigError, Featurizer, InvalidQuery, Parameters
from blacklight.kernels import kernel, reads

from .arrays import MAX_PIXELS, Pixels, as_array, as_bytes, channels_last
from .files import exact_content, open_image, pixels_of, read_file
from .frequencies import frequency_bands
from .presets import PHOTOGRAPHS

if TYPE_CHECKING:
    from blacklight.logs import Record

_UINT8 = np.dtype(np.uint8)
# Channels this close count as grey. Were exact equality asked for, any noise would make a grey image new.
_GREY_SPREAD = 8


class Decoded(NamedTuple):
    pixels: Pixels
    content: Any


class ImageFeaturizer(Featurizer):
    """Flattened pixels. docs/featurizers.md has the rule for each kind of input.

    Args:
        size: The model's input as (height, width), to which images are resized. None keeps each image's own.
        bounds: The range of floating-point pixels.
        mode: "RGB" or "L" (grey), as the model takes them. "auto" reads grey images as one channel.
        background: The colour that the model's pipeline puts behind transparent pixels. None: it drops alpha.
    """

    parameters = Parameters(window=50, crowds=PHOTOGRAPHS)

    def __init__(
        self,
        *,
        size: int | Sequence[int] | None = None,
        bounds: Sequence[float] = (0, 1),
        mode: str = "auto",
        background: Sequence[int] | None = None,
    ) -> None:
        self._size: tuple[int, int] | None = None
        if size is not None:
            height, width = _numbers("size", [size, size] if isinstance(size, int) else size, 2)
            if min(height, width) < 1 or height % 1 or width % 1 or height * width > MAX_PIXELS:
                raise ConfigError(f"size must be (height, width) in whole pixels, not {size!r}")
            self._size = (int(height), int(width))
        low, high = _numbers("bounds", bounds, 2)
        if low >= high:
            raise ConfigError(f"bounds must be (low, high) with low below high, not {bounds!r}")
        if mode not in ("auto", "RGB", "L"):
            raise ConfigError(f"mode must be 'auto', 'RGB' or 'L', not {mode!r}")
        self._background = None if background is None else _numbers("background", background, 3)
        if self._background and not all(0 <= value <= 255 for value in self._background):
            raise ConfigError(f"background must be red, green and blue from 0 to 255, not {background!r}")
        self._bounds = (low, high)
        self._mode = mode
        self._ready = None if self._size is None or mode == "auto" else (*self._size, len(mode))

    def decode(self, query: Any) -> Decoded | Pixels:
        kind = type(query)
        # What the model takes is what we hash, so the commonest input needs no work at all.
        if kind is np.ndarray and query.shape == self._ready and query.dtype is _UINT8:
            return query  # type: ignore[no-any-return]
        if kind is Decoded:
            return query  # type: ignore[no-any-return]
        content: Any
        if isinstance(query, str):
            raise InvalidQuery(
                "a str is never opened as a path or URL: give bytes, or a pathlib.Path of your own"
            )
        if isinstance(query, bytes | bytearray | memoryview | Path):
            content = read_file(query) if isinstance(query, Path) else bytes(query)
            pixels = pixels_of(open_image(content), self._bounds)
        elif isinstance(query, Image.Image):
            pixels, content = pixels_of(query, self._bounds), exact_content(query)
        else:
            content = query if kind is np.ndarray else as_array(query)
            pixels = as_bytes(channels_last(content, self._size), self._bounds)
        return Decoded(self._as_model_sees(pixels), content)

    def featurize(self, query: Any) -> Pixels:
        decoded = self.decode(query)
        return decoded.pixels if isinstance(decoded, Decoded) else decoded

    def coarse(self, query: Any) -> NDArray[np.float32]:
        return frequency_bands(self.featurize(query))

    def content(self, query: Any) -> Any:
        return query.content if type(query) is Decoded else query

    def describe(self) -> Mapping[str, Any]:
        return {
            "size": self._size,
            "bounds": self._bounds,
            "mode": self._mode,
            "background": self._background,
        }

    def read(self, path: Path, **options: Any) -> Iterator[Record]:
        from .reading import read

        return read(path, **options)

    def _as_model_sees(self, pixels: Pixels) -> Pixels:
        if pixels.shape[2] in (2, 4):
            pixels, alpha = pixels[:, :, :-1], pixels[:, :, -1:]
            if self._background is not None:
                share = alpha / np.float32(255)
                pixels = np.rint(
                    pixels * share + np.array(self._background, np.float32) * (1 - share)
                ).astype(np.uint8)
        if self._size is not None and pixels.shape[:2] != self._size:
            image = Image.fromarray(pixels if pixels.shape[2] == 3 else pixels[:, :, 0])
            pixels = np.atleast_3d(np.asarray(image.resize(self._size[::-1], Image.Resampling.BILINEAR)))
        if pixels.shape[2] == 1:
            return np.repeat(pixels, 3, axis=2) if self._mode == "RGB" else pixels
        pixels = np.ascontiguousarray(pixels)
        if self._mode == "L" or (self._mode == "auto" and _is_grey(pixels.ravel())):
            return np.atleast_3d(np.asarray(Image.fromarray(pixels).convert("L")))
        return pixels


@kernel(reads("uint8"))
def _is_grey(values: Pixels) -> bool:
    for index in range(0, values.size, 3):
        red, green, blue = values[index], values[index + 1], values[index + 2]
        if max(red, green, blue) - min(red, green, blue) > _GREY_SPREAD:
            return False
    return True


def _numbers(name: str, value: Any, count: int) -> tuple[float, ...]:
    try:
        numbers = () if isinstance(value, str) else tuple(float(item) for item in value)
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise ConfigError(f"{name} must be {count} numbers, not {value!r}")
    return numbers
