"""The paper's hybrid victim: networks of three shapes, each trained against PGD, that vote together."""

from __future__ import annotations

import numpy as np

from ..data import Dataset
from ..instance import Image, Model
from ..oracle import Scores, log_softmax
from .small_cnn import small_cnn

_WIDTHS = ((16, 32), (16, 32, 64), (32, 32, 32))


def adversarial_ensemble(train: Dataset, epsilon: float) -> Model:
    """`epsilon` is the L-infinity budget of the examples that it is trained on."""
    members = [small_cnn(train, widths, epsilon) for widths in _WIDTHS]

    def model(images: Image) -> Scores:
        votes = [log_softmax(member(images)) for member in members]
        mean: Scores = np.logaddexp.reduce(votes) - np.log(len(votes))
        return mean

    return model
