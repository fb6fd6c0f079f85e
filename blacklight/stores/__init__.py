"""Histories, chosen by URI. Internal: users name a store with `Detector(store=...)`."""

from __future__ import annotations

from ..errors import ConfigError
from .base import Rules, Store

MEMORY = "memory://"


def open_store(uri: str, rules: Rules) -> Store:
    if uri == MEMORY:
        from .memory import MemoryStore

        return MemoryStore(rules)
    # The URI may hold a password, so it is not repeated.
    raise ConfigError(
        "store must be memory://, or begin with sqlite:///, redis://, rediss:// or redis+cluster://"
    )
