"""Oracle-guided adaptive rejection sampling (Feng et al., CCS 2023): what its five attacks share.

A refusal tells the attacker that a change was too small. So it searches for the smallest change that passes,
and draws again whatever is refused.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..instance import Image
from ..oracle import Oracle, Scores

# The share of refusals that the attacker puts up with, in return for smaller changes.
_REFUSALS = 0.15
_TRIAL_QUERIES = 8
_BISECTIONS = 2
# So many answers at once are trusted in full, and then move the size by this power of their surplus.
_TRUSTED = 20
_GAIN = 0.5
_RESENDS = 6
_RESEND_GROWTH = 1.3


class Spread:
    """The smallest size of change, from `low` to `high`, that the defence lets through.

    The published attacks fix it at the start. This one keeps following the refusals, because a defence may
    grow stricter as the attack fills its history.
    """

    def __init__(self, low: float, high: float) -> None:
        self._low, self._high = low, max(low, high)
        self.size = self._high

    def search(self, oracle: Oracle, propose: Callable[[float], Image]) -> None:
        """Halve the size until proposals are refused, then bisect. From above, few queries are flagged."""

        def passes(size: float) -> bool:
            scores = oracle.scores(np.stack([propose(size) for _ in range(_TRIAL_QUERIES)]))
            return bool(np.isnan(scores[:, 0]).mean() <= _REFUSALS)

        while passes(smaller := max(self.size / 2, self._low)):
            self.size = smaller
            if smaller == self._low:
                return
        for _ in range(_BISECTIONS):
            middle = math.sqrt(smaller * self.size)
            if passes(middle):
                self.size = middle
            else:
                smaller = middle

    def follow(self, scores: Scores) -> None:
        surplus = (np.isnan(scores[:, 0]).sum() - _REFUSALS * len(scores)) / max(len(scores), _TRUSTED)
        self.size = min(max(self.size * math.exp(_GAIN * surplus), self._low), self._high)


class Following(Oracle):
    """Passes queries on, and lets `spread` learn from the refusals."""

    def __init__(self, oracle: Oracle, spread: Spread) -> None:
        self._oracle = oracle
        self._spread = spread

    def scores(self, images: Image) -> Scores:
        scores = self._oracle.scores(images)
        self._spread.follow(scores)
        return scores


class Resending(Oracle):
    """Sends a refused query again under fresh and growing noise, and returns the answer to that instead."""

    def __init__(self, oracle: Oracle, spread: Spread, noise: Callable[[int], Image]) -> None:
        self._oracle = oracle
        self._spread = spread
        self._noise = noise

    def scores(self, images: Image) -> Scores:
        scores = self._oracle.scores(images)
        for attempt in range(_RESENDS):
            refused = np.isnan(scores[:, 0])
            if not refused.any():
                break
            noise = self._spread.size * _RESEND_GROWTH**attempt * self._noise(int(refused.sum()))
            scores[refused] = self._oracle.scores(images[refused] + noise)
        return scores


def decoy(image: Image) -> Image:
    """`image` upside down: as hard to disguise, but trials on it leave no history near the real one."""
    return np.ascontiguousarray(image[::-1, ::-1])
