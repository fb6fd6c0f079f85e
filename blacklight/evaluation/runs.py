"""What is kept of one run of an attack."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Outcome:
    """How an attack ended, judged on the undefended model."""

    success: bool
    measures: Mapping[str, float] = field(default_factory=dict)
    example: Any = None


@dataclass(frozen=True, eq=False)
class Trace:
    """Every verdict of a run in order, benign traffic included, and the first attack queries."""

    is_attack: NDArray[np.bool_]
    flagged: NDArray[np.bool_]
    overlap: NDArray[np.int64]
    reasons: Sequence[str | None]
    threshold: int | None = None
    queries: Sequence[Any] = ()
    example: Any = None


@dataclass(frozen=True)
class Run:
    """One run of an attack as one defence saw it.

    `first_flag` is the position of the first flagged query, counted from 1. `repeats` are exact repeats that
    were not flagged, and `invalid` are queries that the defence could not read.
    """

    success: bool
    queries: int
    flagged: int
    first_flag: int | None
    repeats: int
    invalid: int
    benign: int
    benign_flagged: int
    measures: Mapping[str, float] = field(default_factory=dict)
    trace: Trace | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class InstanceResult:
    """`detection` is the undefended run with the defence watching; `rejection` is the defended run."""

    id: str
    detection: Run
    rejection: Run | None
