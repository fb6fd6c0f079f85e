"""Does memory stay level once a history is at max_entries?

    python benchmarks/store_soak.py [--profile hardened] [--max-entries 20000] [--turnovers 20]

A quarter of the traffic is an attack, on a new picture in each turnover of the history. The store's size is
taken after each turnover: the file for SQLite, and its keys' `MEMORY USAGE` for Redis. The worker's
resident memory holds its index, except on a cluster.
"""

import contextlib

import click
import numpy as np
import psutil
from rich.console import Console
from rich.table import Table
from stores import STORES, Subject, attack, benign


def held(subject):
    # Redis's `used_memory` also counts buffers of its own, which at this size would hide a leak or mimic one.
    keys = [(node.client, key) for node in subject.nodes for key in node.client.keys("*")]
    return sum(client.memory_usage(key, samples=0) for client, key in keys) if keys else subject.held()


def soak(store, profile, max_entries, turnovers):
    """Megabytes in the store and in the worker, after each turnover."""
    rng, sizes = np.random.default_rng(0), []
    with contextlib.ExitStack() as stack:
        subject = Subject(store, stack, profile=profile, max_entries=max_entries)
        for _ in range(turnovers):
            probes = attack(rng)
            for _ in range(-(-max_entries // 32)):
                subject.detector.check_batch([*benign(rng)(24), *probes(8)])
            sizes.append((held(subject) / 1e6, psutil.Process().memory_info().rss / 1e6))
    return sizes


@click.command(help=__doc__.partition("\n")[0])
@click.option("--profile", type=click.Choice(["standard", "hardened"]), default="standard")
@click.option("--max-entries", type=click.IntRange(min=100), default=20_000)
@click.option("--turnovers", type=click.IntRange(min=5), default=20)
def main(profile, max_entries, turnovers):
    table = Table(
        "store", "MB in", "when first full", "after 3 turnovers", "most later", "at the end", "growth"
    )
    for store in ("memory", *STORES):
        in_store, in_worker = zip(*soak(store, profile, max_entries, turnovers), strict=True)
        for place, sizes in [("the store", in_store)] * (store != "memory") + [("the worker", in_worker)]:
            figures = (f"{size:.2f}" for size in (sizes[0], sizes[2], max(sizes[3:]), sizes[-1]))
            table.add_row(store, place, *figures, f"{sizes[-1] / sizes[2] - 1:+.1%}")
    Console(width=120).print(table)


if __name__ == "__main__":
    main()
