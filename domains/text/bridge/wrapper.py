"""Blacklight as a TextAttack model wrapper."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from textattack.goal_functions import ClassificationGoalFunction, GoalFunction
from textattack.models.wrappers import ModelWrapper

from blacklight import ConfigError, Detector, QueryRejected
from blacklight.evaluation import Gate

from ..victims.scores import Probabilities, as_probabilities


class BlacklightWrapper(ModelWrapper):  # type: ignore[misc]
    """Puts a detector in front of another wrapper: `BlacklightWrapper(wrapper)`.

    A rejected query never reaches the model. TextAttack has no notion of a refusal, so it gets the one
    answer that tells it nothing and meets no goal: full confidence in the true label of the example under
    attack. Called from anywhere but a TextAttack goal function, a rejection raises `QueryRejected`.

    Args:
        wrapper: A TextAttack wrapper of a classifier, or any function from texts to rows of scores.
        detector: By default, a new one with the `imdb` preset. The harness passes its `Gate`.

    Attributes:
        queries: How many queries arrived. TextAttack's own count includes those that its cache answered.
        rejected: How many of them were refused.
    """

    def __init__(self, wrapper: Any, detector: Detector | Gate | None = None) -> None:
        self.wrapper = wrapper
        self.model = getattr(wrapper, "model", wrapper)
        self.detector = Detector.from_preset("imdb") if detector is None else detector
        self.queries = 0
        self.rejected = 0
        self._classes: int | None = None

    def __call__(self, text_input_list: Sequence[str | tuple[str, ...]], **options: Any) -> Probabilities:
        inputs = list(text_input_list)
        admitted = self._admit([text if isinstance(text, str) else "\n".join(text) for text in inputs])
        self.queries += len(inputs)
        self.rejected += admitted.count(False)
        if all(admitted):
            return self._ask(inputs, options)
        label = _label_under_attack()
        passed = [text for text, answer in zip(inputs, admitted, strict=True) if answer]
        if not passed and self._classes is None:
            # Only the number of classes is wanted, so the model sees a word of ours and not the query.
            self._ask(["a" if isinstance(inputs[0], str) else ("a",) * len(inputs[0])], options)
        answers = self._ask(passed, options)
        scores = np.zeros((len(inputs), answers.shape[1]))
        scores[:, label] = 1
        scores[admitted] = answers
        return scores

    def _admit(self, texts: list[str]) -> list[bool]:
        if isinstance(self.detector, Gate):
            return self.detector.admit(texts)
        return [not verdict.flagged for verdict in self.detector.check_batch(texts)]

    def _ask(self, inputs: list[Any], options: dict[str, Any]) -> Probabilities:
        if not inputs:
            return np.zeros((0, self._classes or 0))
        # Left as logits beside a refusal's row, the whole batch would be softmaxed by TextAttack.
        answers = as_probabilities(self.wrapper(inputs, **options), len(inputs))
        self._classes = answers.shape[1]
        return answers


def _label_under_attack() -> int:
    """TextAttack tells a wrapper nothing about the example, so ask the goal function that is calling.

    Every answer that ignores the label can be a false success: a uniform row votes for class 0, an extra
    class is a misclassification, and an earlier answer may belong to another example.
    """
    frame = inspect.currentframe()
    while frame is not None:
        caller = frame.f_locals.get("self") if frame.f_code.co_name.startswith("_call_model") else None
        if isinstance(caller, ClassificationGoalFunction) and hasattr(caller, "ground_truth_output"):
            return int(caller.ground_truth_output)
        if isinstance(caller, GoalFunction):
            raise ConfigError("BlacklightWrapper can refuse queries only in an attack on a classifier")
        frame = frame.f_back
    raise QueryRejected
