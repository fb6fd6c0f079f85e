"""How often the untargeted attacks win when their answers are random numbers.

python benchmarks/random_answers.py DATA [cifar10|imagenet]
"""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blacklight.evaluation import Gate
from blacklight_domains.image.attack import run_attack
from blacklight_domains.image.catalogue import CATALOGUE
from blacklight_domains.image.oracle import GatedOracle
from blacklight_domains.image.tasks import load_task

QUERIES = 10_000


class Trial(NamedTuple):
    """`epsilon` replaces the task's budget."""

    attacks: tuple[str, ...]
    instances: int
    epsilon: float | None = None


TRIALS = {
    "cifar10": Trial(("rays", "certifiable", "oars-surfree", "oars-square", "smooth-nes"), 20),
    "imagenet": Trial(("warped-nes",), 5, epsilon=0.1),
}


def main(data, task_name="cifar10"):
    task, trial, answers = load_task(task_name, data), TRIALS[task_name], np.random.default_rng(0)

    def at_random(images):
        return answers.normal(size=(len(images), task.classes))

    for name in trial.attacks:
        attack, wins = CATALOGUE[name], 0
        for seed, pair in enumerate(task.pairs(trial.instances, 0)):
            instance = task.instance(pair, attack.norm)
            instance = replace(instance, targeted=False, epsilon=trial.epsilon or instance.epsilon)
            oracle = GatedOracle(at_random, Gate(QUERIES), task.classes)
            wins += (
                run_attack(attack.search, oracle, instance, task.model, np.random.default_rng(seed))
                is not None
            )
        print(f"{name}: won {wins} of {trial.instances} within {QUERIES:,} queries", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
