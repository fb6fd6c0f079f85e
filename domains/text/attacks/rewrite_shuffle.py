"""The rewriting attack in disguise, which leaves neither the words nor their order in place."""

from __future__ import annotations

import numpy as np

from ..resources import Resources
from .disguise import DisguisedOracle
from .oracle import Oracle
from .synonym_rewrite import misclassified_rewrites


def rewrite_shuffle(text: str, oracle: Oracle, resources: Resources, rng: np.random.Generator) -> str | None:
    disguised = DisguisedOracle(oracle, resources.padding.value, rng)
    return disguised.deliver(misclassified_rewrites(text, disguised.ask, resources.synonyms.value, rng))
