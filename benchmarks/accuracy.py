"""False positives of both profiles and the baselines, and how many edited queries the standard profile flags.

    python benchmarks/accuracy.py DATA

Rates are means of 5 keys. Video is left out unless DATA has images/video-frames.zip, with a folder per clip.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import traffic

from blacklight import Detector, get_featurizer
from blacklight.evaluation import measure_false_positives
from blacklight_domains.image import load_task
from blacklight_domains.image.baselines import BASELINES
from blacklight_domains.text.baselines import paper_fingerprint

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


def baselines(name, queries, data):
    """Each with its number of keys: most have no key."""
    if isinstance(queries[0], str):
        return {"the paper's": (paper_fingerprint(data), KEYS)} if name == "imdb" else {}
    names = ("dhash", "piha", "qpa") if name in ("cifar10", "gtsrb") else ("dhash",)
    task = load_task(name, data) if len(names) > 1 else None
    return {label: (BASELINES[label](task, data), 1) for label in names}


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
        defences = {profile: partial(make, profile=profile) for profile in ("standard", "hardened")}
        rates = {label: measure_false_positives(one, queries, keys=KEYS) for label, one in defences.items()}
        for label, (factory, keys) in baselines(name, queries, data).items():
            rates[label] = measure_false_positives(factory, queries, keys=keys)
        cells = ", ".join(f"{label} {found.rate:.2%}" for label, found in rates.items())
        print(f"{name}, n={rates['standard'].queries:,}: {cells}", flush=True)
        if name in ("cifar10", "mnist", "imagenet", "gtsrb"):
            sources = [image / 255 for image in queries[: 10 if name == "imagenet" else 100]]
            probes = [np.float32(image + rng.normal(0, 0.001, (11, *image.shape))) for image in sources]
            print(f"  probes with noise of 0.001 flagged: {flagged_after_the_first(make, probes)}")
        if name.startswith("imdb"):
            sources, words = list(dict.fromkeys(queries))[::20], " ".join(queries[:100]).split()
            for label, share in (("one word", 0), ("a tenth", 0.1), ("a fifth", 0.2), ("three tenths", 0.3)):
                pairs = [(text, swapped(text, share, words, rng)) for text in sources]
                pairs = [pair for pair in pairs if pair[0] != pair[1]]
                print(f"  {label} swapped, flagged: {flagged_after_the_first(make, pairs)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
