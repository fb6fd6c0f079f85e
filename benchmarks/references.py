"""Makes the references that the presets ship, from training data alone.

    python benchmarks/references.py DATA [NAME ...]

The reference for photographs is then narrowed until it also bears bursts of drifted training images.
"""

import dataclasses
import logging
import sys
from pathlib import Path

import numpy as np
import traffic

from blacklight import Detector, get_featurizer
from blacklight.calibration.reference import find_reference

ROOT = Path(__file__).parents[1] / "featurizers"
KEYS = [b"a", b"b", b"c"]
BUDGET = 0.003
# The share of each burst that one bound may flag.
BORNE = {"compressed": 0.003, "noisy": 0.003, "very noisy": 0.008, "darkened": 0.01, "road signs": 0.008}
# Large crowds in the appearance are what stops warped probes, so they get most of what road signs may lose.
SIGNS_IN_APPEARANCE = 0.03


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


def bears(reference, bound, bursts):
    alone = dataclasses.replace(reference, bounds=(bound,))
    is_wide = bound.view == "appearance" and bound.count > 4
    for name, share in (BORNE | {"road signs": SIGNS_IN_APPEARANCE} if is_wide else BORNE).items():
        detector = Detector.from_preset(
            "cifar10", profile="hardened", reference=alone, key=KEYS[0], threshold=49
        )
        if np.mean([verdict.flagged for verdict in detector.check_batch(bursts[name])]) > share:
            return False
    return True


def narrowed(reference, bursts):
    bounds = []
    for bound in reference.bounds:
        borne = bound
        while not bears(reference, borne, bursts):
            borne = bound.narrowed(round(borne.radius - 0.004, 3))
        bounds.append(borne)
    return dataclasses.replace(reference, bounds=tuple(bounds))


def photographs(data):
    # Narrowing takes back most of this.
    reference = fitted(
        Detector.from_preset("cifar10"), traffic.images(data, "cifar10", "train"), 0.008, False
    )
    return narrowed(reference, traffic.bursts(data, "train"))


def reviews(_, **options):
    # The word rules flag about 0.2% of reviews, mostly reposts, which leaves less for the bounds.
    return fitted(
        Detector(get_featurizer("text", **options)), traffic.training_reviews()[:8000], 0.001, False
    )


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
