"""Guided transformations: change a few values in every window, so that no hash is seen twice."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from ..instance import Image, clip

Disguise = Callable[[Image], Image]

GUIDES = ("salt-off", "salt-on-5", "salt-on-10", "salt-on-15", "known")

# With three coin tosses in a window, two queries share an eighth of their windows.
_TOSSES = 3
# The paper's attacker without the parameters alters so many "out of every 20".
_GUESSED_WINDOW = 20


def guide(name: str, window: int, quantum: int, epsilon: float, rng: np.random.Generator) -> Disguise:
    """One of `GUIDES`, against a fingerprint with this window and quantum."""
    if name == "salt-off":
        return lambda image: _cross_boundaries(image, window, quantum, rng)
    if name == "known":
        patterns = _patterns(window)
        return lambda image: clip(image + np.resize(next(patterns), image.shape) * (quantum / 255))
    count = int(name.removeprefix("salt-on-"))
    return lambda image: _overshoot(image, count, epsilon, rng)


def _cross_boundaries(image: Image, window: int, quantum: int, rng: np.random.Generator) -> Image:
    """Without a salt the boundaries between levels are known: move the values nearest to one just across."""
    values = np.rint(clip(image).ravel() * 255)
    boundary = np.clip(np.rint((values + 0.5) / quantum), 1, 255 // quantum) * quantum
    moves = np.where(values < boundary, boundary, boundary - 1) - values
    chosen = _lowest(np.abs(moves), _TOSSES, window) & (rng.random(values.size) < 0.5)
    return clip(image + (moves * chosen / 255).reshape(image.shape))


def _overshoot(image: Image, count: int, epsilon: float, rng: np.random.Generator) -> Image:
    """With the boundaries hidden, move random values by the whole budget and hope that some cross one."""
    chosen = _lowest(rng.random(image.size), count, _GUESSED_WINDOW)
    return clip(image + (chosen * rng.choice((-epsilon, epsilon), image.size)).reshape(image.shape))


def _lowest(costs: NDArray[np.floating], count: int, window: int) -> NDArray[np.bool_]:
    """Marks the `count` lowest costs in each run of `window`."""
    runs = np.pad(costs, (0, -costs.size % window), constant_values=np.inf).reshape(-1, window)
    ranks = runs.argsort(axis=1).argsort(axis=1)
    return ranks.ravel()[: costs.size] < count


def _patterns(window: int) -> Iterator[Image]:
    """Every way to move values of a window a level up or down, the fewest values first."""
    for count in itertools.cycle(range(1, window + 1)):
        for places in itertools.combinations(range(window), count):
            for signs in itertools.product((1, -1), repeat=count):
                pattern = np.zeros(window, dtype=np.float32)
                pattern[list(places)] = signs
                yield pattern
