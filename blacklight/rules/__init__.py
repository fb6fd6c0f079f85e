"""The rules, each in a file with its compiled form and its specification."""

from __future__ import annotations

from typing import Any

from ..parameters import Parameters
from .base import REASONS, Rule
from .overlap import OverlapRule

__all__ = ["REASONS", "Rule", "rules_for"]


def rules_for(parameters: Parameters) -> tuple[Rule[Any], ...]:
    """The rules that these parameters switch on, in order. The first that fires gives the verdict."""
    rules: list[Rule[Any]] = [OverlapRule(hashes=parameters.hashes, threshold=parameters.threshold)]
    if parameters.crowds:
        from .crowds import CrowdRule

        rules.append(CrowdRule(parameters.crowds))
    return tuple(rules)
