"""The word-swap attack in disguise."""

from __future__ import annotations

import numpy as np

from ..resources import Resources
from .disguise import DisguisedOracle
from .oracle import Oracle
from .template import Template
from .word_swap import misclassified_swaps


def pad_shuffle(text: str, oracle: Oracle, resources: Resources, rng: np.random.Generator) -> str | None:
    template = Template(text, resources.synonyms.value, resources.stopwords.value)
    disguised = DisguisedOracle(oracle, resources.padding.value, rng)
    return disguised.deliver(misclassified_swaps(template, disguised.ask))
