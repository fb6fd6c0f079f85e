"""Two attackers aimed at the hardened profile as it is, who know all but the key.

A warp moves a probe in the frequency views, and a tint moves it in the appearance and spreads it in the
model's activations. A refused probe never counts against later ones, so both attackers put up with many
refusals in return for a lighter disguise.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..instance import Image, Instance, clip, length
from ..oracle import REJECTED, Oracle, margins
from .disguised_nes import within_budget
from .disguises import Tint, band_noise, warp


@dataclass(frozen=True)
class _Tinted:
    """The disguise grows for as long as more than `refusals` of the probes are refused.

    Attributes:
        strengths: The least, the first and the most that the disguise is scaled by.
        sigma: The deviation of the noise whose effect is measured.
        frequencies: Its highest frequency, in half-cycles per image.
        tinting: The tint's strength beside the warp's.
    """

    refusals: float = 0.7
    strengths: tuple[float, float, float] = (0.05, 0.3, 2.0)
    samples: int = 32
    sigma: float = 0.04
    frequencies: int = 16
    tinting: float = 0.5
    tint: Tint = field(default_factory=Tint)

    def probes(self, image: Image, strength: float, rng: np.random.Generator) -> tuple[Image, Image, Image]:
        """The queries, the noise in each, and the draws behind its tint."""
        noise = band_noise(image, self.samples, self.frequencies, rng)
        tinted, draws = self.tint(image + self.sigma * noise, self.tinting * strength, rng)
        return warp(tinted, strength, rng, shift=0.125, angle=0.25, zoom=0.15), noise, draws

    def adapted(self, strength: float, answered: float) -> float:
        least, _, most = self.strengths
        return min(max(strength * math.exp(0.2 * (1 - answered - self.refusals)), least), most)


@dataclass(frozen=True)
class TintedNes(_Tinted):
    """Regresses the target's margin on the noise, after taking off what the tints explain of it.

    Attributes:
        memory: About how many answers the gradient is averaged over.
        step: How far each value moves for a full round of answers.
    """

    memory: int = 1000
    step: float = 0.008

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        image = instance.source if instance.initial is None else instance.initial
        strength, gradient, baseline = self.strengths[1], np.zeros_like(image), _Baseline()
        while True:
            queries, noise, draws = self.probes(image, strength, rng)
            scores = oracle.scores(queries)
            answered = ~np.isnan(scores[:, 0])
            strength = self.adapted(strength, answered.mean())
            if not answered.any():
                continue
            odds = margins(scores[answered], instance.target)
            gradient *= 1 - len(odds) / self.memory
            gradient += np.tensordot(baseline.surprise(draws[answered], odds), noise[answered], axes=1)
            step = self.step * math.sqrt(answered.mean()) / (np.abs(gradient).mean() + 1e-12)
            image = within_budget(image + step * gradient, instance)
            yield image


class _Baseline:
    """A running ridge regression of the answers on the tints, around a level that follows them faster."""

    def __init__(self) -> None:
        self._level: float | None = None
        self._squares: Image | float = 0.0
        self._products: Image | float = 0.0

    def surprise(self, draws: Image, answers: np.typing.NDArray[np.floating]) -> Image:
        self._level = float(answers.mean()) if self._level is None else self._level
        ridge = np.eye(draws.shape[1], dtype=np.float32) * 20
        slopes = np.linalg.solve(self._squares + ridge, self._products + np.zeros(draws.shape[1]))
        excess = (answers - self._level).astype(np.float32)
        surprise: Image = (excess - draws @ slopes).astype(np.float32)
        keep = 1 - len(answers) / 2000
        self._squares = keep * self._squares + draws.T @ draws
        self._products = keep * self._products + draws.T @ excess
        self._level += float(surprise.mean()) * min(1, len(answers) / 48)
        return surprise


@dataclass(frozen=True)
class TintedBoundary(_Tinted):
    """Sees labels only. It keeps to where half of its disguised probes are given the target's label.

    From an image of the target's class it steps up the slope of that share, and draws nearer to the source
    whenever the share is above a half. So it never bisects, and no two of its queries are alike.

    Attributes:
        step: The step up the slope for a full round of answers, as a share of the distance to the source.
        pull: The same for the step towards the source, when every probe has the target's label.
    """

    memory: int = 300
    step: float = 0.06
    pull: float = 0.15

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        source, image = instance.source, instance.start
        strength, gradient, usual = self.strengths[1], np.zeros_like(image), 1.0
        while True:
            queries, noise, _ = self.probes(image, strength, rng)
            labels = oracle.labels(queries)
            answered = labels != REJECTED
            strength = self.adapted(strength, answered.mean())
            if not answered.any():
                continue
            hits = (labels[answered] == instance.target).astype(np.float32)
            gradient *= 1 - len(hits) / self.memory
            gradient += np.tensordot(hits - np.float32(usual), noise[answered], axes=1)
            usual += (float(hits.mean()) - usual) * min(1, len(hits) / 24)
            weight, change = float(answered.mean()), image - source
            change += self.step * math.sqrt(weight) * length(change) / (length(gradient) + 1e-12) * gradient
            change *= 1 - self.pull * weight * (2 * float(hits.mean()) - 1)
            image = clip(source + change)
            # Without its disguise, the image may already do when it is cut down to the budget.
            yield within_budget(image, instance)
