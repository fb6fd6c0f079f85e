"""Makes the references that the presets ship, from training data alone.

    python benchmarks/references.py DATA [NAME ...]

Those for photographs and for text are then narrowed until they also bear bursts of other honest traffic.
"""

import codecs
import dataclasses
import functools
import logging
import sys
from pathlib import Path

import numpy as np
import traffic
from text_rules import halves

from blacklight import Detector, get_featurizer
from blacklight.calibration.reference import find_reference

ROOT = Path(__file__).parents[1] / "featurizers"
KEYS = [b"a", b"b", b"c"]
BUDGET = 0.003
# What lies within this radius is a near-copy, honest or not, so narrowing ends there.
NEAR_COPY = 0.06
# The share of each burst that one bound may flag.
BORNE = {"compressed": 0.003, "noisy": 0.003, "very noisy": 0.008, "darkened": 0.01, "road signs": 0.008}


def fitted(detector, queries, target, capped=True):
    return find_reference(
        detector.featurizer,
        queries,
        detector.parameters,
        budget=BUDGET,
        target=target,
        keys=KEYS,
        capped=capped,
    )


def narrowed(reference, make, bursts, borne):
    """`borne(bound, name)` is the share of a burst that one bound may flag."""

    def bears(bound):
        alone = dataclasses.replace(reference, bounds=(bound,))
        for name, burst in bursts.items():
            verdicts = make(profile="hardened", reference=alone, key=KEYS[0]).check_batch(burst)
            if np.mean([verdict.reason in ("near", "crowd") for verdict in verdicts]) > borne(bound, name):
                return False
        return True

    bounds = []
    for bound in reference.bounds:
        narrower = bound
        while narrower.radius > NEAR_COPY and not bears(narrower):
            narrower = bound.narrowed(round(narrower.radius - 0.004, 3))
        bounds.append(narrower)
    return dataclasses.replace(reference, bounds=tuple(bounds))


def photographs(data):
    def borne(bound, name):
        # Large crowds in the appearance are what stops warped probes, so signs may lose most to those.
        return (
            0.03 if name == "road signs" and bound.view == "appearance" and bound.count > 4 else BORNE[name]
        )

    # Narrowing takes back most of this target.
    reference = fitted(
        Detector.from_preset("cifar10"), traffic.images(data, "cifar10", "train"), 0.008, False
    )
    make = functools.partial(Detector.from_preset, "cifar10", threshold=49)
    return narrowed(reference, make, traffic.bursts(data, "train"), borne)


def reviews(data, **options):
    featurizer, texts = get_featurizer("text", **options), traffic.training_reviews()
    bursts = {
        "questions": halves(data, "banking77")[0],
        "posts": halves(data, "posts")[0][:8000],
        "an unknown language": [codecs.encode(text, "rot13") for text in texts[8000:9500]],
        "long texts": [" ".join(texts[start : start + 8]) for start in range(10_000, 14_000, 8)],
    }
    # The word rules flag about 0.2% of reviews, mostly reposts, which leaves less for the bounds.
    reference = fitted(Detector(featurizer), texts[:8000], 0.001, False)
    make = functools.partial(Detector, featurizer, words=(), threshold=29)

    def borne(bound, name):
        # Short texts hold true near-copies, which the word rules flag anyway.
        short = (
            {"questions": 0.01, "posts": 0.001}
            if bound.count == 1
            else {"questions": 0.0005, "posts": 0.0005}
        )
        return short.get(name, 0.004)

    return narrowed(reference, make, bursts, borne)


MAKERS = {
    "image/references/photographs": photographs,
    "image/references/digits": lambda data: fitted(
        Detector.from_preset("mnist"), traffic.images(data, "mnist", "train"), 0.002
    ),
    "image/references/signs": lambda data: fitted(
        Detector.from_preset("gtsrb"), traffic.images(data, "gtsrb", "train"), 0.002
    ),
    "text/references/reviews": reviews,
    "text/references/reviews-with-vectors": lambda data: reviews(data, vectors=data / traffic.GLOVE),
}


def main(data, names):
    logging.disable(logging.WARNING)
    for path, make in MAKERS.items():
        if not names or Path(path).name in names:
            reference = make(data)
            reference.save(ROOT / f"{path}.json")
            print(path, *reference.bounds, sep="\n", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
