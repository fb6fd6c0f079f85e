"""A text with the places where a synonym may go."""

from __future__ import annotations

import re
from collections.abc import Container, Mapping

from ..counterfitted import Synonyms

_WORD = re.compile(r"(\w+(?:'\w+)*)")


class Template:
    """`words` are the text's own. `synonyms` maps a word's place to what may stand there, except for
    the words in `keep`."""

    def __init__(self, text: str, synonyms: Synonyms, keep: Container[str]) -> None:
        self._pieces = _WORD.split(text)
        self.words = self._pieces[1::2]
        self.synonyms: dict[int, list[str]] = {}
        for place, word in enumerate(self.words):
            if len(word) > 2 and word.lower() not in keep:
                options = synonyms(word.lower())
                if options:
                    self.synonyms[place] = [_in_case_of(word, option) for option in options]

    def fill(self, swaps: Mapping[int, str]) -> str:
        pieces = self._pieces.copy()
        for place, word in swaps.items():
            pieces[2 * place + 1] = word
        return "".join(pieces)


def _in_case_of(model: str, word: str) -> str:
    if model.isupper():
        return word.upper()
    return word.capitalize() if model[0].isupper() else word
