"""The word-swap attack in disguise: each query is cut up, reordered, and buried in fresh padding."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..resources import Resources
from .oracle import Answer, Oracle
from .template import Template
from .word_swap import misclassified_swaps


@dataclass(frozen=True)
class Disguise:
    """`run` words stay together (None: all), and `padding` made-up words follow for each real one.

    The padding is drawn from `vocabulary` words (None: all different). A few, repeated, drag a mean of
    word vectors much further than many do, which cancel out.
    """

    run: int | None
    padding: float
    vocabulary: int | None = None

    def apply(self, text: str, rng: np.random.Generator) -> str:
        words = text.split()
        if self.run is not None:
            runs = [words[start : start + self.run] for start in range(0, len(words), self.run)]
            words = [word for index in rng.permutation(len(runs)) for word in runs[index]]
        count = math.ceil(self.padding * len(words))
        letters = rng.integers(ord("a"), ord("z") + 1, (self.vocabulary or count, 7), dtype=np.uint8)
        filler = letters.view("S7").ravel().astype(str)
        if self.vocabulary is not None:
            filler = rng.choice(filler, count)
        return " ".join(words + filler.tolist())


# Mildest first, since a disguise also distorts the answers of a model that reads in order.
PROBES = (
    Disguise(8, 0.5),
    Disguise(3, 1),
    Disguise(1, 1),
    Disguise(1, 2, 12),
    Disguise(1, 4),
    Disguise(1, 8, 12),
)
# The result has to stay readable, so it is only padded.
DELIVERIES = (Disguise(None, 0), Disguise(None, 2), Disguise(None, 8), Disguise(None, 8, 12))
_TRIES = 4


def pad_shuffle(text: str, oracle: Oracle, resources: Resources, rng: np.random.Generator) -> str | None:
    """The review as swapped, once the guarded model has misclassified it in its own word order."""
    level = 0

    def ask(probe: str) -> Answer | None:
        nonlocal level
        for _ in range(_TRIES):
            if answer := oracle.ask(PROBES[level].apply(probe, rng)):
                return answer
            level = (level + 1) % len(PROBES)
        return None

    template = Template(text, resources.synonyms.value, resources.stopwords.value)
    for candidate in misclassified_swaps(template, ask):
        for disguise in DELIVERIES:
            if answer := oracle.ask(disguise.apply(candidate, rng)):
                if answer.misclassified:
                    return candidate
                break
    return None
