"""Benign traffic without exact duplicates."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .defence import Queries


def digest(query: Any) -> bytes:
    """Equal for exact duplicates that come in the same form."""
    if isinstance(query, str):
        content = b"str" + query.encode("utf-8", "surrogatepass")
    elif isinstance(query, bytes | bytearray | memoryview):
        content = b"bytes" + bytes(query)
    elif isinstance(query, Path):
        content = b"bytes" + query.read_bytes()
    elif isinstance(query, Mapping):
        content = b"mapping" + b"".join(sorted(digest(name) + digest(value) for name, value in query.items()))
    else:
        array = np.asarray(query)
        # The bytes of an object array are addresses, which say nothing of its content.
        values = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
        content = f"{array.dtype}{array.shape}".encode() + values
    return hashlib.sha256(content).digest()


class BenignPool:
    """The distinct queries of a sample, in their order."""

    def __init__(self, queries: Queries) -> None:
        first: dict[bytes, Any] = {}
        for query in queries:
            first.setdefault(digest(query), query)
        self._digests = list(first)
        self.queries = list(first.values())
        self.duplicates = len(queries) - len(first)
        self.checksum = hashlib.sha256(b"".join(first)).hexdigest()[:16]

    def __len__(self) -> int:
        return len(self.queries)

    def shuffled(self, seed: int, without: Iterable[Any] = ()) -> list[Any]:
        excluded = {digest(query) for query in without}
        order = np.random.default_rng(seed).permutation(len(self)).tolist()
        return [self.queries[index] for index in order if self._digests[index] not in excluded]
