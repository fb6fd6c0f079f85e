"""Adam (Kingma and Ba, ICLR 2015), for the attacks that use it on estimated gradients."""

from __future__ import annotations

import numpy as np

from ..instance import Image


class Adam:
    def __init__(self, rate: float) -> None:
        self._rate, self._steps = rate, 0
        self._mean: Image | float = 0.0
        self._square: Image | float = 0.0

    def step(self, gradient: Image) -> Image:
        """The next step up `gradient`."""
        self._steps += 1
        self._mean = 0.9 * self._mean + 0.1 * gradient
        self._square = 0.999 * self._square + 0.001 * gradient**2
        mean, square = self._mean / (1 - 0.9**self._steps), self._square / (1 - 0.999**self._steps)
        step: Image = self._rate * mean / (np.sqrt(square) + 1e-8)
        return step
