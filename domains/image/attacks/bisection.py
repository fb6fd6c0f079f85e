"""The search for the decision boundary that decision-based attacks share."""

from __future__ import annotations

from ..instance import Image, Instance
from ..oracle import Oracle


def bisect(oracle: Oracle, instance: Instance, adversarial: Image, tolerance: float) -> Image:
    """The point nearest the source, on the line to `adversarial`, that was answered with the target.

    A refusal counts as the wrong side, so the result is always known to be adversarial.
    """
    offset = adversarial - instance.source
    low, high = 0.0, 1.0
    while high - low > tolerance:
        middle = (low + high) / 2
        blend = instance.source + middle * offset
        if oracle.label(blend) == instance.target:
            high, adversarial = middle, blend
        else:
            low = middle
    return adversarial
