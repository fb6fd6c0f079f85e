"""The guarded model as an attacker meets it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from blacklight.evaluation import Gate

from ..victims import Victim, as_probabilities


@dataclass(frozen=True)
class Answer:
    margin: float
    """The log odds of the true class against its strongest rival."""
    misclassified: bool


@dataclass(frozen=True)
class Oracle:
    victim: Victim
    gate: Gate
    label: int

    def ask(self, text: str) -> Answer | None:
        """None if the query is rejected. Raises BudgetExhausted when the budget is spent."""
        if not self.gate.admit([text])[0]:
            return None
        scores = as_probabilities(self.victim([text]), 1)[0].tolist()
        misclassified = scores.index(max(scores)) != self.label
        own = scores.pop(self.label)
        return Answer(math.log((own + 1e-12) / (max(scores) + 1e-12)), misclassified)
