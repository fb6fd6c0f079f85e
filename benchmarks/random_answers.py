"""How often the untargeted attacks win on CIFAR-10 when their answers are random numbers.

python benchmarks/random_answers.py DATA
"""

import sys
from dataclasses import replace

import numpy as np

from blacklight.evaluation import Gate
from blacklight_domains.image.attack import run_attack
from blacklight_domains.image.catalogue import CATALOGUE
from blacklight_domains.image.oracle import GatedOracle
from blacklight_domains.image.tasks import load_task

ATTACKS = ("rays", "certifiable", "oars-surfree", "oars-square", "smooth-nes")
INSTANCES, QUERIES = 20, 10_000


def main(data):
    task, answers = load_task("cifar10", data), np.random.default_rng(0)

    def at_random(images):
        return answers.normal(size=(len(images), task.classes))

    for name in ATTACKS:
        attack, wins = CATALOGUE[name], 0
        for seed, pair in enumerate(task.pairs(INSTANCES, 0)):
            instance = replace(task.instance(pair, attack.norm), targeted=False)
            oracle = GatedOracle(at_random, Gate(QUERIES), task.classes)
            wins += (
                run_attack(attack.search, oracle, instance, task.model, np.random.default_rng(seed))
                is not None
            )
        print(f"{name}: won {wins} of {INSTANCES} within {QUERIES:,} queries", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
