"""Finds the radii of the hardened presets, on training data alone.

python benchmarks/radii.py DATA
"""

import sys
from pathlib import Path

import numpy as np
from traffic import GLOVE, images, training_reviews

from blacklight import Detector, get_featurizer
from blacklight.calibration.crowds import find_crowds

KEYS = [b"a", b"b", b"c"]


def show(name, detector, queries, target):
    crowds = find_crowds(detector.featurizer, queries, detector.parameters, target, KEYS)
    print(name, [tuple(rule.radius for rule in crowds if rule.view == view) for view in range(3)], flush=True)


def main(data):
    # The fingerprint flags about 0.1% of reviews, mostly reposts, which leaves less for the radii.
    vectors = get_featurizer("text", vectors=data / GLOVE)
    show("imdb", Detector(vectors), training_reviews()[:8000], 0.001)
    for task in ("cifar10", "mnist", "gtsrb"):
        show(task, Detector.from_preset(task), np.array(images(data, task, "train")), 0.002)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
