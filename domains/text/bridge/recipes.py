"""The recipes. Each takes a model wrapper and the resources, and returns a TextAttack `Attack`."""

from __future__ import annotations

import contextlib
import functools
import types
from typing import Any

from textattack import Attack
from textattack.attack_recipes import DeepWordBugGao2018, Pruthi2019, TextBuggerLi2018, TextFoolerJin2019
from textattack.constraints.pre_transformation import StopwordModification
from textattack.constraints.semantics import WordEmbeddingDistance
from textattack.goal_functions import UntargetedClassification
from textattack.transformations import WordSwapEmbedding, WordSwapHomoglyphSwap

from ..resources import Resources
from .hardlabel import HardLabelSearch
from .parts import SamePartOfSpeech, SimilarMeaning, SynonymEmbedding
from .stop_words import nltk_stopwords

__all__ = ["deepwordbug", "hardlabel", "pruthi", "textbugger", "textfooler"]


def textfooler(wrapper: Any, resources: Resources) -> Attack:
    """Jin et al. (2020)."""
    embedding = SynonymEmbedding(resources.synonyms.value)
    attack = _build_with(
        TextFoolerJin2019,
        wrapper,
        WordSwapEmbedding=functools.partial(WordSwapEmbedding, embedding=embedding),
        WordEmbeddingDistance=functools.partial(WordEmbeddingDistance, embedding=embedding),
        PartOfSpeech=functools.partial(SamePartOfSpeech, resources.tagger.value),
        UniversalSentenceEncoder=functools.partial(SimilarMeaning, resources.encoder.value),
    )
    # The limit on a synonym's distance is applied when the lists are made, where the vectors are at hand.
    attack.constraints = [rule for rule in attack.constraints if not isinstance(rule, WordEmbeddingDistance)]
    return attack


def textbugger(wrapper: Any, resources: Resources) -> Attack:
    """Li et al. (2019)."""
    embedding = SynonymEmbedding(resources.synonyms.value)
    with nltk_stopwords(lambda: resources.stopwords.value):
        return _build_with(
            TextBuggerLi2018,
            wrapper,
            WordSwapEmbedding=functools.partial(WordSwapEmbedding, embedding=embedding),
            WordSwapHomoglyphSwap=_HomoglyphSwap,
            UniversalSentenceEncoder=functools.partial(SimilarMeaning, resources.encoder.value),
        )


def hardlabel(wrapper: Any, resources: Resources) -> Attack:
    """Maheshwary et al. (2021)."""
    return Attack(
        UntargetedClassification(wrapper),
        [
            StopwordModification(resources.stopwords.value),
            SamePartOfSpeech(resources.tagger.value, allow_verb_noun_swap=True),
        ],
        WordSwapEmbedding(max_candidates=50, embedding=SynonymEmbedding(resources.synonyms.value)),
        HardLabelSearch(resources.encoder.value),
    )


def deepwordbug(wrapper: Any, resources: Resources) -> Attack:
    """Gao et al. (2018), as TextAttack ships it."""
    with nltk_stopwords(lambda: resources.stopwords.value):
        return DeepWordBugGao2018.build(wrapper)


def pruthi(wrapper: Any, resources: Resources) -> Attack:
    """Pruthi et al. (2019), as TextAttack ships it."""
    with nltk_stopwords(lambda: resources.stopwords.value):
        return Pruthi2019.build(wrapper)


def _build_with(recipe: Any, wrapper: Any, **parts: Any) -> Attack:
    """Run a stock recipe with some of its parts exchanged, so that every limit in it stays as published."""
    # A copy of its function, which finds our parts under those names. The recipe itself is left alone.
    build = types.FunctionType(recipe.build.__code__, recipe.build.__globals__ | parts)
    return build(wrapper)


class _HomoglyphSwap(WordSwapHomoglyphSwap):  # type: ignore[misc]
    def __init__(self) -> None:
        # The wheel of 0.3.11 lacks a table that the constructor reads last, and TextBugger never consults.
        with contextlib.suppress(FileNotFoundError):
            super().__init__()
