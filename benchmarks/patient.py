"""Attackers who adapt, against the hardened profile with and without `embed`, at paces 0 and 300.

    python benchmarks/patient.py DATA [--task imagenet] [--pace 0] [--attack NAME] [--instances N]

At pace 0 they also meet the fixed radii of commit 5d9ee69. Finished runs are kept in benchmarks/results/, and
are not made again. All of CIFAR-10 takes about three hours of one core, and ImageNet about two.
"""

from pathlib import Path

import click

from blacklight import crowd_table
from blacklight_domains.image import evaluate_image
from blacklight_domains.image.adaptive import ADAPTIVE_ATTACKS
from blacklight_domains.image.tasks import load_task

RESULTS = Path(__file__).with_name("results")
FIXED = crowd_table(
    (0.079, 0.133, 0.272, 0.323, 0.374), (0.1, 0.125, 0.28, 0.346, 0.381), (0.233, 0.354, 0.338, 0.405, 0.409)
)
PLANS = {"cifar10": ([*ADAPTIVE_ATTACKS, "surfree"], 30), "imagenet": (["oars-nes", "warped-nes"], 5)}


@click.command(help=__doc__.partition("\n")[0])
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--task", "name", type=click.Choice(list(PLANS)), default="cifar10")
@click.option("--pace", "paces", type=int, multiple=True, default=(0, 300))
@click.option("--attack", "attacks", multiple=True)
@click.option("--instances", type=int)
@click.option("--results", type=click.Path(path_type=Path), default=RESULTS)
def main(data, name, paces, attacks, instances, results):
    task, (all_attacks, all_instances) = load_task(name, data), PLANS[name]
    fixed = {"fixed radii": lambda key: task.detector(profile="hardened", crowds=FIXED, key=key)}
    for attack in attacks or all_attacks:
        for pace in paces:
            found = evaluate_image(
                task,
                attack,
                instances=instances or all_instances,
                profiles=["hardened"],
                embed=True,
                defences={} if pace else fixed,
                history=20_000,
                mix=0,
                pace=pace,
                resume=results / f"patient-{name}-{attack}-{pace}.jsonl",
                progress=False,
            )
            rows = [result.row() for result in found]
            count = rows[0]["instances"]
            cells = [f"undefended {round(count * rows[0]['success_undefended'])}"] + [
                f"{row['defence']} {round(count * row['success_defended']) - row['first_query_wins']}"
                f" (+{row['first_query_wins']} at the first query; {row['answered_defended']:,.0f} answers)"
                for row in rows
            ]
            print(f"{attack}, pace {pace}, wins of {count}: {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
