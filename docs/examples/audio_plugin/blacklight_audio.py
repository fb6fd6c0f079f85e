"""A featurizer for mono audio, as floats from -1 to 1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from blacklight import Featurizer, InvalidQuery, Parameters


class AudioFeaturizer(Featurizer):
    parameters = Parameters(window=32, quantum=32)

    def featurize(self, query: Any) -> NDArray[np.float64]:
        samples = np.asarray(query, dtype=np.float64)
        if samples.ndim != 1 or not np.isfinite(samples).all():
            raise InvalidQuery("audio must be one channel of finite samples")
        centred = samples - samples.mean() if samples.size else samples
        # Scaled by its own loudness, so that quiet clips differ too, and a change of volume is no disguise.
        return np.clip(128 + 50 * centred / (centred.std() or 1), 0, 255)
