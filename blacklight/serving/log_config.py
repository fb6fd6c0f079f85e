"""Where the proxy's log goes."""

from __future__ import annotations

import contextlib
import logging
import logging.config
from collections.abc import Iterator
from typing import Any

from .events import as_line, logger


class _AsEvent(logging.Formatter):
    """The rest of Blacklight logs sentences, and the proxy's log is JSON."""

    def format(self, record: logging.LogRecord) -> str:
        return as_line("warning", message=record.getMessage())


def log_config(stream: str) -> dict[str, Any]:
    """For `logging.config.dictConfig`. `stream` is "stdout" or "stderr"."""
    chosen = {"class": "logging.StreamHandler", "stream": f"ext://sys.{stream}"}
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"event": {"()": _AsEvent}},
        "handlers": {
            "events": chosen,
            "warnings": {**chosen, "formatter": "event"},
            "server": {"class": "logging.StreamHandler", "stream": "ext://sys.stderr"},
        },
        "loggers": {
            "blacklight": {"handlers": ["warnings"], "level": "WARNING", "propagate": False},
            logger.name: {"handlers": ["events"], "level": "INFO", "propagate": False},
            # Its warnings are about what clients send.
            "uvicorn": {"handlers": ["server"], "level": "ERROR", "propagate": False},
        },
    }


@contextlib.contextmanager
def logging_to(stream: str) -> Iterator[None]:
    config = log_config(stream)
    loggers = [logging.getLogger(name) for name in config["loggers"]]
    before = [(list(each.handlers), each.level, each.propagate) for each in loggers]
    logging.config.dictConfig(config)
    try:
        yield
    finally:
        for each, (handlers, level, propagate) in zip(loggers, before, strict=True):
            each.handlers, each.propagate = handlers, propagate
            each.setLevel(level)
