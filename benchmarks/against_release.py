"""This tree beside a past release, on the same work in one run.

    python benchmarks/against_release.py DATA [warm] [cold]

Each runs in a process of its own. They take turns on slices of the queries, and each reports its median
slice: in CPU time for a history in memory, and by the clock for a shared one. `cold` times a first verdict
with an empty cache of kernels.
"""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import release
import traffic

from blacklight import Detector

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from redis_servers import RedisCluster, RedisServer

ROUNDS = 20
HISTORY = 5000
BATCH = 32
# The preset, the queries, the profile, the store, and whether they come in batches.
CASES = {
    "32x32": ("cifar10", "photos", "standard", "memory", False),
    "32x32 in batches": ("cifar10", "photos", "standard", "memory", True),
    "32x32 floats": ("cifar10", "floats", "standard", "memory", False),
    "32x32 attack": ("cifar10", "probes", "standard", "memory", False),
    "32x32 hardened": ("cifar10", "photos", "hardened", "memory", False),
    "32x32 hardened, noisy attack": ("cifar10", "noisy", "hardened", "memory", False),
    "digits": ("mnist", "digits", "standard", "memory", False),
    "224x224": ("imagenet", "large", "standard", "memory", False),
    "224x224 hardened": ("imagenet", "large", "hardened", "memory", False),
    "reviews, fingerprint alone": ("imdb", "reviews", "standard", "memory", False),
    **{
        f"{store}{name}": ("cifar10", "photos", profile, store, batched)
        for store in ("sqlite", "redis", "cluster")
        for name, profile, batched in (
            ("", "standard", False),
            (" in batches", "standard", True),
            (" hardened", "hardened", False),
        )
    },
}


def queries_of(data, kind):
    rng, photos = np.random.default_rng(0), traffic.images(data, "cifar10")
    noise = {"probes": 0.6, "noisy": 12}
    if kind in noise:
        return [
            np.clip(np.rint(photos[0] + rng.normal(0, noise[kind], (32, 32, 3))), 0, 255).astype(np.uint8)
            for _ in photos
        ]
    return {
        "photos": lambda: photos,
        "floats": lambda: [np.float32(photo / 255) for photo in photos],
        "digits": lambda: traffic.images(data, "mnist"),
        "large": lambda: traffic.images(data, "imagenet"),
        "reviews": lambda: list(dict.fromkeys(traffic.test_reviews(data)))[:8000],
    }[kind]()


def work(data, case, uri):
    """Time a slice of the queries for each line of input."""
    preset, kind, profile, store, batched = CASES[case]
    # An explicit window leaves the fingerprint as the only rule for text, as it is in the release.
    options = {"window": 3} if preset == "imdb" else {}
    detector = Detector.from_preset(preset, profile=profile, store=uri, key="any", **options)
    queries = queries_of(data, kind)
    history = min(HISTORY, len(queries) // 2)
    for start in range(0, history, 500):
        detector.check_batch(queries[start : min(start + 500, history)])
    rest, clock = queries[history:], time.thread_time if store == "memory" else time.perf_counter
    size = len(rest) // ROUNDS if store == "memory" or batched else 2 * BATCH
    print(flush=True)
    for turn, _ in enumerate(sys.stdin):
        share = rest[turn * size : (turn + 1) * size]
        calls = [share[at : at + BATCH] for at in range(0, size, BATCH)] if batched else share
        check, started = detector.check_batch if batched else detector.check, clock()
        for call in calls:
            check(call)
        print((clock() - started) / size * 1e6, flush=True)


def show(name, unit, before, now):
    print(
        f"{name:32}{before:10.1f} {unit} in the release{now:10.1f} {unit} now{before / now:8.2f} x faster",
        flush=True,
    )


def warm(data):
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        servers = {
            "redis": stack.enter_context(RedisServer(folder)),
            "cluster": stack.enter_context(RedisCluster(folder)),
        }
        for case, (_, _, _, store, _) in CASES.items():
            workers, times = [], ([], [])
            for environment in (release.environment(), os.environ):
                name = os.urandom(8).hex()
                uri = {"memory": "memory://", "sqlite": f"sqlite:///{folder}/{name}"}.get(store)
                command = [
                    __file__,
                    data,
                    "work",
                    case,
                    uri or servers[store].uri(namespace=name, timeout=60),
                ]
                # The release's environment keeps this folder off the path.
                paths = [environment.get("PYTHONPATH", ""), str(Path(__file__).parent)]
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
                environment = {**environment, "PYTHONPATH": os.pathsep.join(filter(None, paths))}
                workers.append(subprocess.Popen([sys.executable, *command], env=environment, **pipes))
            for worker in workers:
                worker.stdout.readline()
            for _ in range(ROUNDS):
                for worker, taken in zip(workers, times, strict=True):
                    print(file=worker.stdin, flush=True)
                    taken.append(float(worker.stdout.readline()))
            for worker in workers:
                worker.communicate()
            show(case, "us", *map(statistics.median, times))


def cold(data):
    for name, query in (("image", "numpy.zeros((32, 32, 3))"), ("text", "'a first text'")):
        code, times = f"import blacklight, numpy; blacklight.Detector({name!r}).check({query})", ([], [])
        for _ in range(3):
            for environment, taken in zip((release.environment(), os.environ), times, strict=True):
                with tempfile.TemporaryDirectory() as cache:
                    started = time.perf_counter()
                    environment = {**environment, "NUMBA_CACHE_DIR": cache}
                    subprocess.run(
                        [sys.executable, "-c", code], env=environment, check=True, capture_output=True
                    )
                    taken.append(time.perf_counter() - started)
        show(f"first {name} verdict, cold", "s ", *map(statistics.median, times))


if __name__ == "__main__":
    if sys.argv[2:3] == ["work"]:
        work(Path(sys.argv[1]), *sys.argv[3:])
    for part in (warm, cold):
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            part(Path(sys.argv[1]))
