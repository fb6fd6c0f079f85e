"""Runs a TextAttack recipe behind the harness's gate."""

from __future__ import annotations

import contextlib
import logging
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from textattack import Attack
from textattack.attack_results import SuccessfulAttackResult
from textattack.shared import utils

from blacklight import ConfigError
from blacklight.evaluation import Gate

from ..reviews import Review
from ..victims import Victim
from .quick_text import QuickText
from .wrapper import BlacklightWrapper


class RecipeRunner:
    """Builds the attack once, since a recipe may load models, and points it at each run's gate."""

    def __init__(self, build: Callable[[Any], Any], victim: Victim) -> None:
        self._wrapper = BlacklightWrapper(victim, Gate(0))
        utils.logger.addFilter(_is_news)
        try:
            self._attack = build(self._wrapper)
        finally:
            utils.logger.removeFilter(_is_news)
        if not isinstance(self._attack, Attack):
            raise ConfigError(f"a recipe must return a TextAttack Attack, not {type(self._attack).__name__}")
        if not self._attack.is_black_box:
            raise ConfigError("the recipe needs the model's gradients; Blacklight stands against queries")
        if self._attack.goal_function.model is not self._wrapper:
            raise ConfigError("the recipe must attack the wrapper that it is given, or nothing guards it")

    def __call__(self, review: Review, gate: Gate, seed: int) -> str | None:
        if gate.remaining == 1:
            # The review itself takes the only query, and TextAttack's beam search then crashes.
            gate.admit([review.text])
            return None
        self._wrapper.detector = gate
        self._attack.goal_function.query_budget = gate.remaining
        self._attack.clear_cache()
        with _seeded(seed):
            result = self._attack.attack(QuickText(review.text), review.label)
        won = isinstance(result, SuccessfulAttackResult)
        return str(result.perturbed_result.attacked_text.text) if won else None


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """TextAttack draws from the global generators, which belong to the caller."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            random.seed(seed)
            np.random.seed(seed % 2**32)
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _is_news(record: logging.LogRecord) -> bool:
    """TextAttack warns about every model that is not one of its own."""
    return record.funcName != "validate_model_goal_function_compatibility"
