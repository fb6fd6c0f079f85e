"""The built-in tasks: the texts that are attacked and their victim, unless the user brings their own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from blacklight import ConfigError

from .reviews import Review, find_reviews, held_out_reviews, held_out_sentences, load_reviews


@dataclass(frozen=True)
class Task:
    """`reviews` is given the data folder, if there is one."""

    model: str
    reviews: Callable[[str | Path | None], list[Review]]


def _imdb(data: str | Path | None) -> list[Review]:
    return held_out_reviews() if data is None else load_reviews(find_reviews(Path(data)))


TASKS = {
    "imdb": Task("tfidf", _imdb),
    "rotten-tomatoes": Task("minilm-tuned", lambda _: held_out_sentences()),
}


def get_task(name: str) -> Task:
    if name not in TASKS:
        raise ConfigError(f"no task is called {name!r}; there are {', '.join(TASKS)}")
    return TASKS[name]
