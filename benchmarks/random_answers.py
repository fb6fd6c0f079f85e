"""How often an attack wins on CIFAR-10 when its answers are random numbers, so that it learns nothing.

python benchmarks/random_answers.py DATA --attack smooth-nes --goal untargeted
"""

from __future__ import annotations

import json
from dataclasses import replace

import click
import numpy as np

from blacklight.evaluation import Gate
from blacklight_domains.image.adaptive import Attacker
from blacklight_domains.image.attack import run_attack
from blacklight_domains.image.catalogue import CATALOGUE
from blacklight_domains.image.oracle import GatedOracle
from blacklight_domains.image.tasks import load_task


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False))
@click.option("--attack", "name", type=click.Choice(list(CATALOGUE)), required=True)
@click.option("--goal", type=click.Choice(["targeted", "untargeted"]), required=True)
@click.option("--step-scale", default=1.0)
@click.option("--instances", default=20, show_default=True)
@click.option("--max-queries", default=10_000, show_default=True)
def main(data: str, name: str, goal: str, step_scale: float, instances: int, max_queries: int) -> None:
    task, attack, answers = load_task("cifar10", data), CATALOGUE[name], np.random.default_rng(0)
    wins = 0
    for seed, pair in enumerate(task.pairs(instances, 0)):
        gate = Gate(max_queries)
        oracle = GatedOracle(
            lambda stack: answers.normal(size=(len(stack), task.classes)), gate, task.classes
        )
        instance = replace(task.instance(pair, attack.norm), targeted=goal == "targeted")
        search, instance = Attacker(step_scale=step_scale)(attack.search, instance, task, gate)
        wins += run_attack(search, oracle, instance, task.model, np.random.default_rng(seed)) is not None
    click.echo(json.dumps({"attack": name, "goal": goal, "instances": instances, "wins": wins}))


if __name__ == "__main__":
    main()
