"""The numbers that shape a fingerprint and a match."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .errors import ConfigError

MAX_WINDOW = 4096
MAX_QUANTUM = 128
MAX_HASHES = 1024


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """`value` as an int, or an error that names the option and its range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise ConfigError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The paper's w, p, q, S and T, and the hardened profile's radii.

    Attributes:
        window: Values (or rows) in a window.
        step: Distance from one window to the next.
        quantum: Width of a quantisation level, on the scale 0 to 255.
        hashes: Hashes kept in a fingerprint.
        threshold: A query is flagged when it shares more than this many with one earlier query.
        crowds: The hardened profile's rules.
    """

    window: int = 20
    step: int = 1
    quantum: int = 50
    hashes: int = 50
    threshold: int = 25
    crowds: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        limits = {"window": MAX_WINDOW, "step": MAX_WINDOW, "quantum": MAX_QUANTUM, "hashes": MAX_HASHES}
        for name, most in limits.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1, most))
        object.__setattr__(self, "threshold", whole_number("threshold", self.threshold, 0, self.hashes - 1))
        if self.step > self.window:
            raise ConfigError(
                f"step ({self.step}) is larger than window ({self.window}), so values would go unchecked"
            )


@dataclass(frozen=True)
class Preset:
    """A featurizer's registered name, its options, and the parameters that were measured with them."""

    featurizer: str
    options: Mapping[str, Any] = field(default_factory=dict)
    parameters: Parameters = field(default_factory=Parameters)
