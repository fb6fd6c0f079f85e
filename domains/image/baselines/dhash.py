"""A table of difference hashes (Krawetz, 2013): the perceptual hash that the paper compares with."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image

from blacklight.evaluation import DefenceFactory

from ..instance import Image, clip
from ..task import Task
from .accounts import Ruling, as_floats

_SIDE = 8


def difference_hash(image: Image) -> bytes:
    """64 bits: whether each pixel of a grey 9 by 8 thumbnail is brighter than the one to its left."""
    pixels = np.rint(clip(image) * 255).astype(np.uint8)
    picture = PIL.Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels).convert("L")
    thumbnail = np.asarray(picture.resize((_SIDE + 1, _SIDE), PIL.Image.Resampling.LANCZOS))
    return np.packbits(thumbnail[:, 1:] > thumbnail[:, :-1]).tobytes()


class HashTable:
    """Flags a query whose hash any account has sent before."""

    def __init__(self) -> None:
        self._seen: set[bytes] = set()

    def check_batch(self, queries: Any) -> list[Ruling]:
        rulings = []
        for query in queries:
            digest = difference_hash(as_floats(query))
            rulings.append(Ruling(digest in self._seen))
            self._seen.add(digest)
        return rulings


def dhash(task: Task, data: Path | None) -> DefenceFactory:
    return lambda key: HashTable()
