"""TextAttack's text, with a short cut for the usual change: one plain word in the place of another."""

from __future__ import annotations

import functools
import re
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

from textattack.shared import AttackedText, utils

# TextAttack segments a text that holds any of these as a whole, not piece by piece.
_CHINESE = re.compile("[\u4e00-\u9fff]")


class QuickText(AttackedText):  # type: ignore[misc]
    """Gives the same candidates as its base, which splits every word twice for each one that it makes."""

    @functools.cached_property
    def words(self) -> list[str]:
        if _CHINESE.search(self.text):
            return list(utils.words_from_text(self.text))
        return [word for piece in self.text.split() for word in _words_in(piece)]

    def generate_new_attacked_text(self, new_words: Iterable[str]) -> QuickText:
        new_words = list(new_words)
        pairs = enumerate(zip(self.words, new_words, strict=False))
        swaps = {place: new for place, (old, new) in pairs if old != new}
        if (
            len(new_words) != len(self.words)
            or len(self.column_labels) > 1
            or _CHINESE.search(self.text)
            or any(_words_in(word) != [word] for word in swaps.values())
        ):
            made = super().generate_new_attacked_text(new_words)
            texts = made.tokenizer_input if len(made.column_labels) > 1 else [made.text]
            return QuickText(OrderedDict(zip(made.column_labels, texts, strict=True)), made.attack_attrs)
        text, pieces, copied = self.text, [], 0
        for place, word in swaps.items():
            pieces += [text[copied : self._starts[place]], word]
            copied = self._starts[place] + len(self.words[place])
        attributes: dict[str, Any] = {
            "newly_modified_indices": set(swaps),
            "previous_attacked_text": self,
            "modified_indices": self.attack_attrs["modified_indices"] | swaps.keys(),
            "original_index_map": self.attack_attrs["original_index_map"].copy(),
        }
        if "label_names" in self.attack_attrs:
            attributes["label_names"] = self.attack_attrs["label_names"]
        return QuickText(OrderedDict({self.column_labels[0]: "".join(pieces) + text[copied:]}), attributes)

    @functools.cached_property
    def _starts(self) -> list[int]:
        text, starts, end = self.text, [], 0
        for word in self.words:
            starts.append(text.index(word, end))
            end = starts[-1] + len(word)
        return starts


@functools.lru_cache(maxsize=2**16)
def _words_in(piece: str) -> list[str]:
    return list(utils.words_from_text(piece))
