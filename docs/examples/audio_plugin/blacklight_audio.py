"""A featurizer for mono audio, as floats from -1 to 1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from blacklight import Featurizer, InvalidQuery, Parameters, crowd_table

FRAMES, BANDS = 16, 32


class AudioFeaturizer(Featurizer):
    # Cautious radii to start from. Detector.from_sample finds those for your own clips.
    parameters = Parameters(window=32, quantum=32, crowds=crowd_table((0.04, 0.06, 0.08, 0.1, 0.14)))

    def featurize(self, query: Any) -> NDArray[np.float64]:
        return np.clip(128 + 50 * standardised(query), 0, 255)

    def coarse(self, query: Any) -> NDArray[np.float64]:
        """A rough spectrogram, which noise and small shifts in time hardly change."""
        samples = standardised(query)
        length = max(4 * BANDS, -(-samples.size // FRAMES))
        frames = np.pad(samples, (0, FRAMES * length - samples.size)).reshape(FRAMES, length)
        power = np.abs(np.fft.rfft(frames * np.hanning(length))) ** 2
        # Bands widen with the pitch, as they do in hearing.
        starts = np.arange(BANDS) + (np.linspace(0, 1, BANDS + 1)[:-1] ** 2 * (length // 2 - BANDS)).astype(
            int
        )
        loudness = np.add.reduceat(power, starts, axis=1) ** 0.25
        # All clips of one voice or room share each band's mean, and many the rise and fall of each frame's.
        loudness -= loudness.mean(axis=0)
        return (loudness - loudness.mean(axis=1, keepdims=True)).ravel()

    def is_single(self, array: Any) -> bool:
        return len(array.shape) == 1


def standardised(query: Any) -> NDArray[np.float64]:
    samples = np.asarray(query, dtype=np.float64)
    if samples.ndim != 1 or not samples.size or not np.isfinite(samples).all():
        raise InvalidQuery("audio must be one channel of finite samples")
    # Scaled by its own loudness, so that quiet clips differ too, and a change of volume is no disguise.
    return (samples - samples.mean()) / (samples.std() or 1)
