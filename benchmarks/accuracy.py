"""False positives of both profiles, and how many edited queries the standard one flags. Means of 5 keys.

python benchmarks/accuracy.py DATA
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import traffic

from blacklight import Detector, get_featurizer
from blacklight.evaluation import measure_false_positives

KEYS = 5


def preset(name, key, **overrides):
    return Detector.from_preset(name, key=key, **overrides)


def streams(data):
    """A name, a function from a key and overrides to a detector, and benign queries."""
    for task in ("cifar10", "mnist", "imagenet", "gtsrb"):
        yield task, partial(preset, task), traffic.images(data, task)
    yield "gtsrb, one frame per sign", partial(preset, "gtsrb"), traffic.one_frame_per_sign(data)
    for clip, frames in traffic.video_clips(data).items():
        yield f"video {clip}", partial(preset, "imagenet"), frames
    reviews, glove = traffic.test_reviews(data), get_featurizer("text", vectors=data / traffic.GLOVE)
    yield "imdb", partial(preset, "imdb"), reviews
    yield "imdb with GloVe", lambda key, **overrides: Detector(glove, key=key, **overrides), reviews


def swapped(text, share, words, rng):
    edited = text.split()
    for place in rng.choice(len(edited), max(1, round(share * len(edited))), replace=False):
        edited[place] = words[rng.integers(len(words))]
    return " ".join(edited)


def flagged_after_the_first(make, groups):
    flags = []
    for key in range(KEYS):
        detector = make(b"%d" % key)
        for group in groups:
            flags += [verdict.flagged for verdict in detector.check_batch(group)[1:]]
    return f"{np.mean(flags):.2%} of {len(flags) // KEYS}"


def main(data):
    rng = np.random.default_rng(0)
    for name, make, queries in streams(data):
        for profile in ("standard", "hardened"):
            result = measure_false_positives(partial(make, profile=profile), queries, keys=KEYS)
            sizes = [size for size in (1000, 2000, 4000, 8000, 16000) if size <= result.queries]
            growth = "  ".join(f"{size}: {result.rate_within(size):.3%}" for size in sizes)
            print(f"{name}, {profile}: {result.rate:.3%} of {result.queries}  {growth}", flush=True)
        if name in ("cifar10", "mnist", "imagenet", "gtsrb"):
            sources = [image / 255 for image in queries[: 10 if name == "imagenet" else 100]]
            probes = [np.float32(image + rng.normal(0, 0.001, (11, *image.shape))) for image in sources]
            print(f"{name}, probes flagged: {flagged_after_the_first(make, probes)}")
        if name.startswith("imdb"):
            sources, words = list(dict.fromkeys(queries))[::20], " ".join(queries[:100]).split()
            for label, share in (("one word", 0), ("a tenth", 0.1), ("a fifth", 0.2), ("three tenths", 0.3)):
                pairs = [(text, swapped(text, share, words, rng)) for text in sources]
                pairs = [pair for pair in pairs if pair[0] != pair[1]]
                print(f"{name}, {label} swapped, flagged: {flagged_after_the_first(make, pairs)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
