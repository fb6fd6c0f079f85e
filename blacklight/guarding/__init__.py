"""A model behind a detector. The docstring of `guard` has the rule for each kind of call."""

from .model import GuardedModel, Result, guard

__all__ = ["GuardedModel", "Result", "guard"]
