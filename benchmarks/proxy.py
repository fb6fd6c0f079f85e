"""The latency that `blacklight serve` adds, against a direct call in the same run.

The upstream reads the body and answers at once, so that no model's time hides ours. One client sends each
request directly and through the proxy, in turn. Every query is new, and is checked, recorded and forwarded.
"""

import contextlib
import io
import json
import tempfile
import time

import click
import numpy as np
import services
from PIL import Image
from rich.console import Console
from rich.table import Table

WARM_UP = 30


def text_request(rng):
    words = " ".join(f"w{n}" for n in rng.integers(0, 50_000, 200))
    return json.dumps({"inputs": words}).encode(), {"Content-Type": "application/json"}


def json_request(rng):
    pixels = rng.integers(0, 256, (1, 32, 32, 3))
    return json.dumps({"instances": pixels.tolist()}).encode(), {"Content-Type": "application/json"}


def binary_request(rng, side):
    raw = rng.bytes(side * side * 3)
    tensor = {"name": "x", "shape": [1, side, side, 3], "datatype": "UINT8"}
    head = json.dumps({"inputs": [tensor | {"parameters": {"binary_data_size": len(raw)}}]}).encode()
    return head + raw, {"Inference-Header-Content-Length": str(len(head))}


def jpeg_request(rng):
    file = io.BytesIO()
    coarse = Image.fromarray(rng.integers(0, 256, (32, 32, 3), dtype=np.uint8))
    coarse.resize((224, 224)).save(file, "JPEG", quality=85)
    return file.getvalue(), {"Content-Type": "image/jpeg"}


CASES = [
    ("32x32x3, v2 binary", "cifar10", "memory", lambda rng: binary_request(rng, 32)),
    ("32x32x3, v2 binary", "cifar10", "sqlite", lambda rng: binary_request(rng, 32)),
    ("32x32x3, v2 binary", "cifar10", "redis", lambda rng: binary_request(rng, 32)),
    ("32x32x3, JSON instances", "cifar10", "memory", json_request),
    ("224x224x3, v2 binary", "imagenet", "memory", lambda rng: binary_request(rng, 224)),
    ("224x224x3, JPEG", "imagenet", "memory", jpeg_request),
    ("200 words, JSON inputs", "imdb", "memory", text_request),
]


def measure(ports, build, count, worker):
    """Milliseconds for each of `count` requests, a column a port, and of the worker's CPU for one."""
    rng = np.random.default_rng(0)
    clients = [services.Client(port) for port in ports]
    times = np.empty((WARM_UP + count, len(clients)))
    for index, row in enumerate(times):
        if index == WARM_UP:
            cpu = sum(worker.cpu_times()[:2])
        body, headers = build(rng)
        for column in rng.permutation(len(clients)):
            start = time.perf_counter()
            status, answer = clients[column].request("POST", "/predict", body, headers)
            row[column] = 1000 * (time.perf_counter() - start)
            if status != 200:
                raise RuntimeError(f"status {status}: {answer!r}")
    return times[WARM_UP:], 1000 * (sum(worker.cpu_times()[:2]) - cpu) / count


@click.command(help=__doc__)
@click.option("--requests", "count", default=2000, help="Requests for each row.")
def main(count):
    table = Table(
        "Request", "Store", "Direct p50", "Direct p99", "Added p50", "Added p99", "Ratio p50", "Proxy CPU"
    )
    table.caption = f"Milliseconds, {count} requests a row"
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        direct = stack.enter_context(services.idle_upstream(folder))
        stores = {
            "memory": "memory://",
            "sqlite": f"sqlite:///{folder}/history.db",
            "redis": stack.enter_context(services.redis_server(folder)),
        }
        for name, preset, store, build in CASES:
            with services.serve(folder, direct, "--preset", preset, "--store", stores[store]) as (
                port,
                _,
                log,
            ):
                worker = services.worker_of(log)
                times, cpu = measure([direct, port], build, count, worker)
            (base_50, ours_50), (base_99, ours_99) = np.percentile(times, [50, 99], axis=0)
            figures = (base_50, base_99, ours_50 - base_50, ours_99 - base_99, ours_50 / base_50, cpu)
            table.add_row(name, store, *(f"{figure:.2f}" for figure in figures))
    Console(width=130).print(table)


if __name__ == "__main__":
    main()
