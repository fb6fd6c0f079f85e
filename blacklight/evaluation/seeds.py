"""Keys and seeds for experiments, derived from one seed. Such keys are not secret."""

from __future__ import annotations

import hashlib
import json


def derive_key(seed: int, *labels: str | int) -> bytes:
    return hashlib.sha256(json.dumps(["key", seed, *labels]).encode()).digest()


def derive_seed(seed: int, *labels: str | int) -> int:
    """A seed below 2**31, which every library accepts."""
    digest = hashlib.sha256(json.dumps(["seed", seed, *labels]).encode()).digest()
    return int.from_bytes(digest[:4], "big") >> 1
