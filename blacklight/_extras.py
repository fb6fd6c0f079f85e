"""Lazy imports of optional dependencies."""

from __future__ import annotations

import importlib
from typing import Any

from .errors import ConfigError


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ConfigError(
            f"{module} could not be imported ({error}). It comes with the '{extra}' extra: "
            f"in a clone of Blacklight, run pip install '.[{extra}]'"
        ) from error
