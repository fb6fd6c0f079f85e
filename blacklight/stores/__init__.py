"""Histories, chosen by URI. Internal: users name a store with `Detector(store=...)`."""

from __future__ import annotations

import logging

from .._extras import require
from ..errors import ConfigError, StoreUnavailable
from .base import Rules, Store
from .uri import REDIS_SCHEMES, Misconfigured, parse_redis, parse_sqlite

MEMORY = "memory://"
_log = logging.getLogger("blacklight")


def open_store(uri: str, rules: Rules, *, must_answer: bool = True) -> Store:
    """Open a history, and refuse it if it was written under other rules.

    Without `must_answer`, a store that is down is compared with the rules when it first answers.
    """
    store = _make(uri, rules)
    try:
        store.ping()
    except BaseException as error:
        store.close()
        if isinstance(error, Misconfigured):
            raise ConfigError(str(error)) from None
        if must_answer or not isinstance(error, StoreUnavailable):
            raise
        _log.warning("starting without the history: %s", error)
    return store


def _make(uri: str, rules: Rules) -> Store:
    if uri == MEMORY:
        from .memory import MemoryStore

        return MemoryStore(rules)
    if uri.startswith("sqlite://"):
        from .sqlite import SqliteStore

        return SqliteStore(parse_sqlite(uri), rules)
    if uri.startswith(tuple(f"{scheme}://" for scheme in REDIS_SCHEMES)):
        location = parse_redis(uri)
        require("redis", "redis")
        from .redis import RedisStore

        return RedisStore(location, rules)
    # The URI may hold a password, so it is not repeated.
    raise ConfigError(
        "store must be memory://, or begin with sqlite:///, redis://, rediss://, redis+cluster:// "
        "or rediss+cluster://"
    )
