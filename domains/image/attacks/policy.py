"""The Policy-Driven Attack (Yan, Guo, Liang and Zhang, ICLR 2021)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..instance import Image, Instance, clip, length, unit
from ..oracle import REJECTED, Oracle
from .hsja import HopSkipJump
from .sampling import normalise


@dataclass(frozen=True)
class PolicyDriven(HopSkipJump):
    """HopSkipJump whose direction comes from a Gaussian policy, trained by REINFORCE during the attack.

    An action is a small jump. It earns 1 if the image is still adversarial when pulled back to its former
    distance from the source, and 2 if it can be pulled nearer than the policy's mean action allows. Refused
    actions earn nothing and teach nothing. Simplified: the policy's mean is a vector that starts at zero and
    is carried from round to round, where the paper has a pre-trained network, so it brings no prior.
    """

    samples: int = 50
    jump: float = 0.005
    retention: float = 0.5

    def __call__(self, oracle: Oracle, instance: Instance, rng: np.random.Generator) -> Iterator[Image]:
        image = self.to_boundary(oracle, instance, instance.start)
        yield image
        mean = np.zeros_like(image)
        for iteration in itertools.count(1):
            update = self.reinforce(oracle, instance, image, unit(mean), rng)
            if update is None:
                # Rewards that all agree mean that a refusal left the image short of the boundary.
                image = self.to_boundary(oracle, instance, image)
                yield image
                continue
            mean = self.retention * mean + unit(update)
            step = length(image - instance.source) / math.sqrt(iteration)
            stepped = self.advance(oracle, instance, image, unit(mean), step)
            if stepped is not None:
                image = self.to_boundary(oracle, instance, stepped)
                yield image

    def reinforce(
        self, oracle: Oracle, instance: Instance, image: Image, mean: Image, rng: np.random.Generator
    ) -> Image | None:
        """The policy gradient from one round of actions, or None when their rewards do not differ."""
        source, target = instance.source, instance.target
        distance = to_beat = length(image - source)
        centre = image + self.jump * distance * mean
        if mean.any():
            to_beat = length(self.to_boundary(oracle, instance, clip(centre)) - source)
        noise = self.directions(rng, self.samples, image)
        rays = normalise(clip(centre + self.jump * distance * noise) - source)
        labels = oracle.labels(source + to_beat * rays)
        answered, rewards = labels != REJECTED, np.where(labels == target, 2, 0).astype(np.float32)
        retried = answered & (labels != target)
        if to_beat < distance and retried.any():
            rewards[retried] = oracle.labels(source + distance * rays[retried]) == target
        if len(set(rewards[answered])) < 2:
            return None
        return np.tensordot(rewards[answered] - rewards[answered].mean(), noise[answered], axes=1)
