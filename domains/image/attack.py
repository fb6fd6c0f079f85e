"""What an attack is, and how its result is judged."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from blacklight.evaluation import BudgetExhausted

from .instance import Image, Instance, Model, Norm, clip
from .oracle import AnyOtherClass, Oracle

#: Queries the oracle for as long as it is allowed to, and yields its candidate whenever that changes.
Search = Callable[[Oracle, Instance, np.random.Generator], Iterator[Image]]


@dataclass(frozen=True)
class Attack:
    """An attack on an image classifier.

    Attributes:
        search: A generator of an oracle, an instance and a random generator, which yields each new candidate.
        norm: "l2", "linf" or "patch": that in which its perturbation is budgeted.
        targeted: Otherwise any wrong class will do.

    Example:
        >>> def brighten(oracle, instance, rng):
        ...     yield instance.clamp(instance.source + 1)
        >>> attack = Attack(brighten, "linf", targeted=False)
    """

    search: Search
    norm: Norm
    targeted: bool = True


def run_attack(
    search: Search, oracle: Oracle, instance: Instance, model: Model, rng: np.random.Generator
) -> Image | None:
    """The first candidate that is within the budget and fools the undefended `model`, if there is one.

    The attacker is credited with a candidate even if the defence never let it confirm that it works.
    """
    if not instance.targeted:
        oracle = AnyOtherClass(oracle, instance)
    judged = None
    try:
        for candidate in search(oracle, instance, rng):
            image = clip(candidate)
            if not instance.allows(image) or (judged is not None and np.array_equal(image, judged)):
                continue
            if instance.fooled_by(int(model(image[None])[0].argmax())):
                return image
            judged = image
    except BudgetExhausted:
        pass
    return None
