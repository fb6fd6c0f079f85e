"""Runs a TextAttack recipe behind the harness's gate."""

from __future__ import annotations

import contextlib
import functools
import random
import re
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
from textattack import Attack
from textattack.attack_results import SuccessfulAttackResult
from textattack.shared import attacked_text, utils, validators

from blacklight import ConfigError
from blacklight.evaluation import Gate

from ..reviews import Review
from ..victims import Victim
from .wrapper import BlacklightWrapper

# TextAttack segments a text that holds any of these as a whole, not piece by piece.
_CHINESE = re.compile("[\u4e00-\u9fff]")


class RecipeRunner:
    """Builds the attack once, since a recipe may load models, and points it at each run's gate."""

    def __init__(self, build: Callable[[Any], Any], victim: Victim) -> None:
        self._wrapper = BlacklightWrapper(victim, Gate(0))
        # It warns about every model that is not one of TextAttack's own.
        with mock.patch.object(validators, "validate_model_goal_function_compatibility"):
            self._attack = build(self._wrapper)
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
        with _seeded(seed), mock.patch.object(attacked_text, "words_from_text", _words_from_text):
            result = self._attack.attack(review.text, review.label)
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


@functools.lru_cache(maxsize=2**16)
def _words_in_piece(piece: str) -> list[str]:
    return list(utils.words_from_text(piece))


def _words_from_text(text: str) -> list[str]:
    """TextAttack's own split, remembered. It splits every word twice for each candidate that it makes."""
    if text.isalpha() and text.isascii():
        return [text]
    if _CHINESE.search(text):
        return list(utils.words_from_text(text))
    return [word for piece in text.split() for word in _words_in_piece(piece)]
