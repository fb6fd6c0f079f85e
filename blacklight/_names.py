"""Importing what a user names on the command line."""

from __future__ import annotations

import importlib
from typing import Any

from .errors import ConfigError


def is_importable_name(name: str) -> bool:
    """Whether `name` has the form MODULE:NAME."""
    module, _, attribute = name.partition(":")
    return attribute.isidentifier() and all(part.isidentifier() for part in module.split("."))


def import_named(name: str, what: str) -> Any:
    if not is_importable_name(name):
        raise ConfigError(f"{what} must have the form MODULE:NAME, not {name!r}")
    module, _, attribute = name.partition(":")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ConfigError(f"cannot load {what} {name}: {error} (is it on PYTHONPATH?)") from error
