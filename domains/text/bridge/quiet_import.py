"""Imports TextAttack without the downloads and the changes to the process that its first import makes."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from blacklight._extras import require


@contextlib.contextmanager
def nltk_stopwords(words: Callable[[], Collection[str]]) -> Iterator[None]:
    """Within the block, TextAttack gets `words()` when it asks NLTK for the English stop words."""
    # Through the dictionary, since any attribute look-up on NLTK's lazy corpus would load it.
    corpora = vars(require("nltk.corpus", "text-eval"))
    usual = corpora["stopwords"]
    corpora["stopwords"] = SimpleNamespace(
        words=lambda language: sorted(words()) if language == "english" else usual.words(language)
    )
    try:
        yield
    finally:
        corpora["stopwords"] = usual


def import_textattack() -> None:
    if "textattack" in sys.modules:
        return
    nltk = require("nltk", "text-eval")
    with contextlib.ExitStack() as stack:
        stack.enter_context(_first_run_skipped())
        # The marker is shared between processes, so another one may take it away too soon.
        stack.enter_context(mock.patch.object(nltk, "download", return_value=False))
        # Its logging set-up would switch off every logger that exists so far, Blacklight's included.
        stack.enter_context(mock.patch("logging.config.dictConfig"))
        try:
            nltk.corpus.stopwords.words("english")
        except LookupError:
            # Its augmenters, which we do not use, read the list as they are imported.
            stand_in = require("sklearn.feature_extraction.text", "text-eval").ENGLISH_STOP_WORDS
            stack.enter_context(nltk_stopwords(lambda: stand_in))
        parallelism = os.environ.get("TOKENIZERS_PARALLELISM", "false")
        require("textattack", "text-eval")
        os.environ["TOKENIZERS_PARALLELISM"] = parallelism


@contextlib.contextmanager
def _first_run_skipped() -> Iterator[None]:
    """Lay down the marker of a finished first run, and remove it so that a plain import still makes one."""
    folder = Path(os.environ.get("TA_CACHE_DIR", Path.home() / ".cache" / "textattack"))
    marker = folder / "post_install_check_3"
    if marker.exists():
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    marker.touch()
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)
