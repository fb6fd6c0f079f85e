"""The CPU that a check costs the worker and each Redis node, for sizing.

    python benchmarks/redis_load.py [--history 5000]

Traffic is benign. On the cluster, one node holds the ledger as well as its share of the shards.
"""

import contextlib
import time

import click
import numpy as np
from rich.console import Console
from rich.table import Table
from stores import BATCH, Subject, benign

QUERIES = 20 * BATCH


def microseconds(subject, batches):
    """Per query: the worker's, then each node's."""
    before = [time.process_time(), *subject.node_cpu()]
    for batch in batches:
        subject.detector.check_batch(batch)
    return (np.array([time.process_time(), *subject.node_cpu()]) - before) * 1e6 / QUERIES


@click.command(help=__doc__.partition("\n")[0])
@click.option("--history", type=click.IntRange(min=1), default=5000)
def main(history):
    table = Table(
        "store", "profile", "batch", "worker", "all nodes", "busiest node", title="CPU µs per query"
    )
    traffic = benign(np.random.default_rng(0))
    for store in ("redis", "cluster"):
        for profile in ("standard", "hardened"):
            with contextlib.ExitStack() as stack:
                subject = Subject(store, stack, profile=profile)
                subject.fill(traffic, history)
                for size in (1, BATCH):
                    worker, *nodes = microseconds(subject, np.split(traffic(QUERIES), QUERIES // size))
                    figures = (f"{figure:,.0f}" for figure in (worker, sum(nodes), max(nodes)))
                    table.add_row(store, profile, str(size), *figures)
    Console(width=120).print(table)


if __name__ == "__main__":
    main()
