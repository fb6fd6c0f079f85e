"""What checking every reading of an image costs honest users, and what it takes from an attacker.

python benchmarks/image_readings.py DATA [--profile hardened] [--split train]
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from blacklight import Detector

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "featurizers"))
from image_forms import DISGUISES, HONEST, faintly_changed

IMAGES, KEYS, ATTACKED, PROBES = 2000, 2, 20, 10
FIRST_READING = {
    "cast": "scale",
    "palette": "colours",
    "background": "drop",
    "orientation": "exif",
    "frames": "first",
}


def refused(preset, queries, **options):
    return np.mean([v.flagged for v in Detector.from_preset(preset, **options).check_batch(queries)[1:]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--profile", default="standard")
    parser.add_argument("--split", default="test", choices=["test", "train"])
    arguments = parser.parse_args()
    sets = {
        name: np.load(arguments.data / f"images/{name}-{arguments.split}.npz")["images"][:IMAGES]
        for name in ("cifar10", "mnist")
    }
    sets["mnist"] = np.repeat(sets["mnist"].reshape(-1, 28, 28, 1), 3, axis=3)
    modes = [{"profile": arguments.profile}, {"profile": arguments.profile, **FIRST_READING}]
    head = "| CIFAR-10 | Pinned to the first reading | MNIST | Pinned |\n|---|--:|--:|--:|--:|"

    print("| Honest images refused", head)
    for name, form in HONEST.items():
        rates = []
        for preset, images in sets.items():
            files = list(map(form, images))
            rates += [np.mean([refused(preset, files, **mode) for _ in range(KEYS)]) for mode in modes]
        print(f"| {name} |", " | ".join(f"{rate:.2%}" for rate in rates), "|", flush=True)

    print("\n| Disguised copies refused", head)
    for name, disguise in DISGUISES.items():
        rates, rng = [], np.random.default_rng(0)
        for preset, images in sets.items():
            runs = [
                [disguise(faintly_changed(image[..., 1], rng), rng) for _ in range(1 + PROBES)]
                for image in images[:ATTACKED]
            ]
            rates += [np.mean([refused(preset, probes, **mode) for probes in runs]) for mode in modes]
        print(f"| {name} |", " | ".join(f"{rate:.0%}" for rate in rates), "|", flush=True)


if __name__ == "__main__":
    main()
