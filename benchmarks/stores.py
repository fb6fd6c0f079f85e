"""Checks per second and bytes per query of each store, and datasketch's Redis LSH on the same server.

    python benchmarks/stores.py [--profile hardened] [--store redis] [--history 10000 100000]

It starts its own Redis servers on loopback. One worker sends 32x32x3 images under the cifar10 preset: random
pictures as benign traffic, and one picture with fresh noise each time as the attack.

Each rate is given by the clock and per second of CPU (the worker's and the servers' together).
On a busy machine only the second means much.
"""

import contextlib
import os
import statistics
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import click
import numpy as np
from datasketch import MinHash, MinHashLSH
from rich.console import Console
from rich.table import Table

from blacklight import Detector

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from redis_servers import RedisCluster, RedisServer

STORES = ("memory", "sqlite", "redis", "cluster")
ROUNDS, PER_ROUND, BATCH = 24, 64, 32
KEY = os.urandom(32)


def benign(rng):
    return lambda count: rng.integers(0, 256, (count, 32, 32, 3), dtype=np.uint8)


def attack(rng):
    """Probes that share about two thirds of their hashes with one another."""
    (source,) = benign(rng)(1).astype(np.float32)

    def probes(count):
        noise = 0.6 * rng.standard_normal((count, *source.shape), dtype=np.float32)
        return np.clip(np.rint(source + noise), 0, 255).astype(np.uint8)

    return probes


class Subject:
    """An empty store, and the means to measure it."""

    def __init__(self, store, stack, **overrides):
        self.store = store
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.nodes, uri = [], "memory://" if store == "memory" else f"sqlite:///{self.folder}/history.db"
        if store in ("redis", "cluster"):
            servers = stack.enter_context((RedisServer if store == "redis" else RedisCluster)(self.folder))
            self.nodes, uri = servers.nodes, servers.uri(timeout=60)
        self.detector = stack.enter_context(Detector.from_preset("cifar10", key=KEY, store=uri, **overrides))
        self._empty = self._used()
        self._traced = 0

    def fill(self, traffic, size):
        if self.store == "memory":
            tracemalloc.start()
        while (missing := size - len(self.detector)) > 0:
            self.detector.check_batch(traffic(min(missing, 256)))
        if self.store == "memory":
            self._traced = tracemalloc.get_traced_memory()[0]
            tracemalloc.stop()

    def bytes_per_query(self):
        return (self._traced + self.held()) / len(self.detector)

    def held(self):
        return self._used() - self._empty

    def cpu(self):
        return time.process_time() + sum(self.node_cpu())

    def node_cpu(self):
        usage = [node.client.info("cpu") for node in self.nodes]
        return [used["used_cpu_sys"] + used["used_cpu_user"] for used in usage]

    def time(self, check, queries):
        """Seconds by the clock and of CPU."""
        cpu, clock = self.cpu(), time.perf_counter()
        for query in queries:
            check(query)
        return time.perf_counter() - clock, self.cpu() - cpu

    def _used(self):
        if self.store == "sqlite":
            # Closing folds the log into the file. The log has a fixed size, whatever the history's.
            self.detector.close()
            return (self.folder / "history.db").stat().st_size
        usage = [node.client.info("memory") for node in self.nodes]
        return sum(used["used_memory"] - used["mem_clients_normal"] for used in usage)


def rates(rounds):
    """Checks per second by the clock and of CPU, over all rounds, so that rare slow checks count too."""
    return [PER_ROUND / statistics.mean(seconds) for seconds in zip(*rounds, strict=True)]


def measure(store, profile, cases):
    """A row for each case. The cases take turns, so that the machine's moods hit them alike."""
    with contextlib.ExitStack() as stack:
        subjects, sizes = [], []
        for traffic, length in cases:
            subjects.append(Subject(store, stack, profile=profile))
            subjects[-1].fill(traffic, length)
            sizes.append(subjects[-1].bytes_per_query())
        single, batched = [[] for _ in cases], [[] for _ in cases]
        for _ in range(ROUNDS):
            for index, (subject, (traffic, _)) in enumerate(zip(subjects, cases, strict=True)):
                single[index].append(subject.time(subject.detector.check, traffic(PER_ROUND)))
        for _ in range(ROUNDS):
            for index, (subject, (traffic, _)) in enumerate(zip(subjects, cases, strict=True)):
                batches = np.split(traffic(PER_ROUND), PER_ROUND // BATCH)
                batched[index].append(subject.time(subject.detector.check_batch, batches))
    return [[*rates(one), *rates(many), size] for one, many, size in zip(single, batched, sizes, strict=True)]


def against_datasketch(profile, history, rng):
    """Rounds alternate between the two. datasketch's MinHashes are made beforehand, our fingerprints not."""
    with contextlib.ExitStack() as stack:
        subject, traffic = Subject("redis", stack, profile=profile), benign(rng)
        server = {"host": "127.0.0.1", "port": subject.nodes[0].port}
        # Sharing 25 of 50 hashes is a Jaccard similarity of a third.
        index = MinHashLSH(1 / 3, 50, storage_config={"type": "redis", "basename": b"lsh", "redis": server})
        blank, names = MinHash(50), iter(range(10**9))

        def minhashes(count):
            made = [blank.copy() for _ in range(count)]
            for minhash, image in zip(made, traffic(count), strict=True):
                minhash.update_batch([token.tobytes() for token in subject.detector.fingerprint(image)])
            return made

        def query_and_insert(minhash):
            index.query(minhash)
            index.insert(next(names), minhash, check_duplication=False)

        subject.fill(traffic, history)
        with index.insertion_session() as session:
            for minhash in minhashes(history):
                session.insert(next(names), minhash, check_duplication=False)
        ours, theirs = [], []
        for _ in range(ROUNDS):
            ours.append(subject.time(subject.detector.check, traffic(PER_ROUND)))
            theirs.append(subject.time(query_and_insert, minhashes(PER_ROUND)))
        return rates(ours), rates(theirs), index.b


@click.command(help=__doc__.partition("\n")[0])
@click.option("--profile", type=click.Choice(["standard", "hardened"]), default="standard")
@click.option("--store", "stores", type=click.Choice([*STORES, "datasketch"]), multiple=True)
@click.option("--history", type=click.IntRange(min=1000), nargs=2, default=(10_000, 100_000))
@click.option("--attack", "attack_length", type=click.IntRange(min=1000), default=20_000)
def main(profile, stores, history, attack_length):
    console, rng = Console(width=120), np.random.default_rng(0)
    table = Table("store", "history", "checks/s", "per CPU s", f"in {BATCH}s", "per CPU s", "bytes/query")
    # The first check loads the kernels.
    Detector.from_preset("cifar10", profile=profile).check_batch(benign(rng)(2))
    for store in (name for name in STORES if name in (stores or STORES)):
        cases = {f"{size:,} benign": (benign(rng), size) for size in history}
        cases[f"{attack_length:,} attack"] = attack(rng), attack_length
        rows = dict(zip(cases, measure(store, profile, list(cases.values())), strict=True))
        for name, row in rows.items():
            table.add_row(store, name, *(f"{figure:,.0f}" for figure in row))
        spreads = (f"{max(column) / min(column):.2f}" for column in zip(*rows.values(), strict=True))
        table.add_row(store, "most / least (target: 2)", *spreads, end_section=True)
    if table.rows:
        console.print(table)
    if not stores or "datasketch" in stores:
        ours, theirs, bands = against_datasketch(profile, history[0], rng)
        for unit, fast, slow in zip(("second", "CPU second"), ours, theirs, strict=True):
            console.print(
                f"Per {unit}: Redis store {fast:,.0f}, datasketch ({bands} bands) {slow:,.0f}, "
                f"ratio {fast / slow:.2f} (target: 2)"
            )


if __name__ == "__main__":
    main()
