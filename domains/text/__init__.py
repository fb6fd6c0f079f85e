"""Attacks on text classifiers, and their evaluation."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from blacklight.evaluation import Domain

from .command import command as _command
from .demo import demo as _demo
from .evaluation import evaluate_text
from .parts import PARTS as _PARTS
from .resources import Resources
from .reviews import Review, held_out_reviews, held_out_sentences, load_reviews
from .victims import load_victim

if TYPE_CHECKING:
    from .bridge import recipes
    from .bridge.hardlabel import HardLabelSearch
    from .bridge.wrapper import BlacklightWrapper

__all__ = [
    "DOMAIN",
    "BlacklightWrapper",
    "HardLabelSearch",
    "Resources",
    "Review",
    "evaluate_text",
    "held_out_reviews",
    "held_out_sentences",
    "load_reviews",
    "load_victim",
    "recipes",
]

DOMAIN = Domain(name="text", command=_command, demo=_demo, data=_PARTS)

# These load TextAttack and torch, so they wait until they are asked for.
_LAZY = {"BlacklightWrapper": ".bridge.wrapper", "HardLabelSearch": ".bridge.hardlabel"}


def __getattr__(name: str) -> Any:
    if name == "recipes":
        return importlib.import_module(".bridge.recipes", __name__)
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
