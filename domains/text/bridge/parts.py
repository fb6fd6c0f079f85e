"""TextAttack's own components, fed from `Resources` and not from their built-in downloads."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from textattack.constraints.grammaticality import PartOfSpeech
from textattack.constraints.semantics.sentence_encoders import SentenceEncoder
from textattack.shared import AbstractWordEmbedding

from ..counterfitted import Synonyms
from ..nltk_data import Tagger
from ..resources import Encoder


class SynonymEmbedding(AbstractWordEmbedding):  # type: ignore[misc]
    """Synonym lists in the shape that `WordSwapEmbedding` asks for. A word is its own index."""

    def __init__(self, synonyms: Synonyms) -> None:
        self._synonyms = synonyms

    def word2index(self, word: str) -> str:
        return word

    index2word = word2index

    def nearest_neighbours(self, index: str, topn: int) -> Sequence[str]:
        return self._synonyms(index)[:topn]

    def __getitem__(self, *words: str) -> Any:
        raise NotImplementedError("synonym lists hold no vectors")

    get_cos_sim = get_mse_dist = __getitem__


class SamePartOfSpeech(PartOfSpeech):  # type: ignore[misc]
    def __init__(self, tagger: Tagger, **options: Any) -> None:
        super().__init__(**options)
        self._tag = functools.lru_cache(maxsize=2**14)(tagger)

    def _get_pos(self, before: list[str], word: str, after: list[str]) -> str:
        return self._tag((*before, word, *after))[len(before)]


class SimilarMeaning(SentenceEncoder):  # type: ignore[misc]
    """Takes the arguments of `UniversalSentenceEncoder`, and has its defaults."""

    def __init__(
        self, encoder: Encoder, threshold: float = 0.8, metric: str = "angular", **options: Any
    ) -> None:
        super().__init__(threshold=threshold, metric=metric, **options)
        self.encode = encoder
