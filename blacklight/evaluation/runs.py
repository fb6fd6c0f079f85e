"""What is kept of one run of an attack."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Outcome:
    """How an attack ended, judged on the undefended model.

    Attributes:
        success: Whether it won.
        measures: The domain's own figures, such as distortion.
        example: The adversarial example, which a trace keeps.

    Example:
        >>> outcome = Outcome(True, {"words_changed": 0.1}, example="a calm film")
    """

    success: bool
    measures: Mapping[str, float] = field(default_factory=dict)
    example: Any = None


@dataclass(frozen=True, eq=False)
class Trace:
    """Every verdict of a run in order, benign traffic included.

    Attributes:
        is_attack: For each query, whether it was the attacker's. `flagged`, `overlap` and `reasons` go with
            it.
        threshold: The defence's, if it has one.
        queries: The first attack queries.
        example: What the attack found.
    """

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

    Attributes:
        success: Whether the attack won.
        queries: How many it sent, of which so many were `flagged`.
        first_flag: The position of the first flagged query, counted from 1.
        repeats: Exact repeats that were not flagged.
        invalid: Queries that the defence could not read.
        benign: Honest queries meanwhile, of which `benign_flagged` were flagged.
        measures: Those of the `Outcome`.
        trace: Kept if it was asked for.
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
    """The runs on the instance `id`: `detection` is the undefended one, and `rejection` the defended."""

    id: str
    detection: Run
    rejection: Run | None
