"""The share of attack queries flagged, and the false positives, as each parameter of the fingerprint changes.

    python benchmarks/sweeps.py DATA

Every detector watches the same undefended runs on CIFAR-10. False positives are means of 3 keys.
"""

import sys

from blacklight.evaluation import measure_false_positives
from blacklight_domains.image import evaluate_image, load_task

ATTACKS = ("nes", "nes-label", "boundary", "eco", "hsja", "qeba", "surfree", "policy")
INSTANCES = 20
SWEEPS = {
    "quantum": (1, 10, 25, 50, 75, 100),
    "window": (5, 10, 20, 50, 100),
    "step": (1, 5, 10),
    "hashes": (5, 10, 20, 50, 100),
    "threshold": (1, 5, 10, 25, 40),
}


def main(data):
    task = load_task("cifar10", data)
    defences = {
        f"{name} {value}": lambda key, setting={name: value}: task.detector(key=key, **setting)
        for name, values in SWEEPS.items()
        for value in values
    }
    results = evaluate_image(
        task, ATTACKS, instances=INSTANCES, profiles=(), defences=defences, history=0, mix=0, reject=False
    )
    flagged = {(result.defence, result.attack): result.row()["coverage"] for result in results}
    print(f"Queries flagged, in {INSTANCES} runs of each attack and in {len(task.test):,} honest images")
    print(f"{'':13}", *(f"{name:>9}" for name in (*ATTACKS, "honest")))
    for setting, factory in defences.items():
        honest = measure_false_positives(factory, task.test.images, keys=3).rate
        print(f"{setting:13}", *(f"{flagged[setting, name]:9.1%}" for name in ATTACKS), f"{honest:9.2%}")


if __name__ == "__main__":
    main(sys.argv[1])
