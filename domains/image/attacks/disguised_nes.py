"""NES on disguised probes: what the attacks that are aimed at the hardened profile share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..instance import Image, Instance, clip, length
from ..oracle import Oracle, margins


@dataclass(frozen=True)
class DisguisedNes(ABC):
    """Regresses the target's margin on each probe's noise, over many rounds, since one answer says little.

    No probe mirrors another, and the disguise grows for as long as more than `refusals` of them are refused.

    Attributes:
        strengths: The least, the first and the most that the disguise is scaled by.
        memory: About how many answers the gradient is averaged over.
    """

    refusals: float = 0.4
    strengths: tuple[float, float, float] = (0.2, 1.0, 8.0)
    samples: int = 32
    memory: int = 2000
    step: float = 0.005

    @abstractmethod
    def probes(self, image: Image, strength: float, rng: np.random.Generator) -> tuple[Image, Image]:
        """`samples` queries, and the noise in each."""

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        image = instance.source if instance.initial is None else instance.initial
        (least, strength, most), gradient, usual = self.strengths, np.zeros_like(image), None
        while True:
            queries, noise = self.probes(image, strength, rng)
            scores = oracle.scores(queries)
            answered = ~np.isnan(scores[:, 0])
            strength = min(max(strength * math.exp(0.2 * (1 - answered.mean() - self.refusals)), least), most)
            if not answered.any():
                continue
            odds = margins(scores[answered], instance.target)
            usual = odds.mean() if usual is None else usual
            gradient *= 1 - len(odds) / self.memory
            gradient += np.tensordot((odds - usual).astype(np.float32), noise[answered], axes=1)
            usual += (odds.mean() - usual) * min(1, len(odds) / 64)
            image = within_budget(image + self.step * gradient / (np.abs(gradient).mean() + 1e-12), instance)
            yield image


def within_budget(image: Image, instance: Instance) -> Image:
    if instance.norm != "l2":
        return instance.clamp(image)
    change = image.clip(0, 1) - instance.source
    change *= min(1, instance.epsilon * math.sqrt(change.size) / (length(change) + 1e-12))
    return clip(instance.source + change)
