"""Tells a model wrapper which example is under attack.

TextAttack hands a wrapper texts and nothing else. Without the label, every answer to a refused query can be a
false success: a uniform row votes for class 0, an extra class is a misclassification, and an earlier answer
may belong to another example. A stock recipe makes its own goal function, so no subclass of ours can step in.
So the one public method through which goal functions query is extended, to say who is asking.
"""

from __future__ import annotations

import functools
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from textattack.goal_function_results import GoalFunctionResultStatus
from textattack.goal_functions import GoalFunction


@dataclass
class Question:
    """A goal function's call. `clean` says that it asks about the example itself, to begin an attack."""

    goal: Any
    clean: bool
    skip_example: bool = False


current_question: ContextVar[Question | None] = ContextVar("question", default=None)
_get_results = GoalFunction.get_results


@functools.wraps(_get_results)
def _get_results_openly(goal: Any, attacked_text_list: Any, check_skip: bool = False) -> Any:
    question = Question(goal, clean=check_skip)
    token = current_question.set(question)
    try:
        results, spent = _get_results(goal, attacked_text_list, check_skip)
    finally:
        current_question.reset(token)
    if question.skip_example:
        results[0].goal_status = GoalFunctionResultStatus.SKIPPED
        # Or the same example, met again, would be answered from the cache and attacked.
        goal.clear_cache()
    return results, spent


GoalFunction.get_results = _get_results_openly
