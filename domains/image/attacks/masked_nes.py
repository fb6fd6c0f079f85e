"""NES on probes that keep almost nothing of what the hardened profile's views compare."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..instance import Image
from .disguised_nes import DisguisedNes
from .sampling import block_dct, gaussian, transform

_OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype(np.float32)


@dataclass(frozen=True)
class MaskedNes(DisguisedNes):
    """Replaces most of what the coarse views compare with noise, and keeps what a classifier needs most.

    The views weigh weak frequencies almost as much as strong ones, so only the strongest few are kept. The
    fine brightness detail goes altogether. Fine colour, which no view holds, stays.

    Attributes:
        keep: The share of the low frequencies that is kept, at strength 1.
        sigma: The noise's deviation in the low frequencies, at strength 1.
        fine_sigma: Its deviation in the rest, at any strength.
    """

    keep: float = 0.05
    sigma: float = 0.03
    fine_sigma: float = 0.04

    def probes(self, image: Image, strength: float, rng: np.random.Generator) -> tuple[Image, Image]:
        height, width, channels = image.shape
        down, across = block_dct(height, height), block_dct(width, width)
        colours = _OPPONENT if channels == 3 else np.eye(channels, dtype=np.float32)
        radii = np.hypot(*np.mgrid[:height, :width])[..., None].astype(np.float32)
        is_brightness = np.arange(channels) == 0
        low = (radii > 0) & (radii < np.where(is_brightness, 16, 11))

        spectrum = transform(image, down, across) @ colours.T
        worth = (np.abs(spectrum) * radii**0.3)[low]
        bar = np.quantile(worth, 1 - min(self.keep / strength, 1))
        kept = np.repeat(np.where(is_brightness & (radii >= 16), 0, spectrum)[None], self.samples, axis=0)
        # Each probe keeps a slightly different set, so that probes share even less.
        kept[:, low] *= worth * np.exp(0.5 * gaussian(rng, self.samples, worth.shape)) >= bar
        noise = gaussian(rng, self.samples, image.shape)
        noise *= np.where(low, np.float32(self.sigma * strength), np.float32(self.fine_sigma))
        queries, noise = (transform(part @ colours, down.T, across.T) for part in (kept + noise, noise))
        return queries, noise
