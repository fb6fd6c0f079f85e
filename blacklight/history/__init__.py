"""Histories: sketches in order, judged by the rules. Internal: users name one with `Detector(store=...)`."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

from .._extras import require
from ..errors import ConfigError, StoreUnavailable
from ..stores import MEMORY, open_store
from ..stores.uri import Misconfigured, holds_index, parse_redis
from .memory import MemoryHistory
from .terms import Terms

if TYPE_CHECKING:
    from .shared import SharedHistory

_log = logging.getLogger("blacklight")


def open_history(uri: str, terms: Terms, *, must_answer: bool) -> MemoryHistory | SharedHistory:
    """Open a history, and refuse it if its sketches were made otherwise.

    Without `must_answer`, a store that is down is compared with the terms when it first answers.
    """
    if uri == MEMORY:
        return MemoryHistory(terms)
    history = _shared(uri, terms)
    try:
        history.ping()
    except BaseException as error:
        history.close()
        if isinstance(error, Misconfigured):
            raise ConfigError(str(error)) from None
        if must_answer or not isinstance(error, StoreUnavailable):
            raise
        _log.warning("starting without the history: %s", error)
    return history


def _shared(uri: str, terms: Terms) -> SharedHistory:
    if holds_index(uri):
        require("redis", "redis")
        from ..cluster import ClusterHistory

        return ClusterHistory(parse_redis(uri), terms)
    from .log import LogHistory

    return LogHistory(open_store(uri), terms)
