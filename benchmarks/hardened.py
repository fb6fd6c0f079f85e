"""The hardened profile on honest traffic: long streams, other kinds of image, drift, poisoning and cost.

    python benchmarks/hardened.py DATA streams|drift|poison|cost [--embed]

Rates are the mean of 3 keys. --embed adds ResNet-20's activations as a view, fitted to training images.
"""

import functools
import logging
from pathlib import Path

import click
import numpy as np
import traffic
from speed import race, report

from blacklight import Detector
from blacklight_domains.image.tasks import load_task

KEYS = (b"one", b"two", b"three")
TARGET = 0.003
SOURCES, PROBES, NOISE = 20, 100, 0.02


def flags(detector, queries):
    batches = (queries[start : start + 500] for start in range(0, len(queries), 500))
    return np.array([verdict.flagged for batch in batches for verdict in detector.check_batch(batch)])


def distinct(pictures):
    return list({picture.tobytes(): picture for picture in pictures}.values())


def all_cifar10(data):
    """The images that the preset has seen come first, so the last fifth is new to it."""
    return distinct(
        [one for split in ("train", "more", "test") for one in traffic.images(data, "cifar10", split)]
    )


def stream(name, make, pictures):
    """Probes come after the whole stream. Their sources are the last pictures, which it leaves out."""
    rng, rates = np.random.default_rng(0), []
    honest, sources = pictures[:-SOURCES], pictures[-SOURCES:]
    for key in KEYS:
        detector = make(key=key)
        first, *_, last = np.array_split(flags(detector, honest), 5)
        probes = [flags(detector, traffic.noisy([source] * PROBES, NOISE, rng)).mean() for source in sources]
        rates.append((first.mean(), last.mean(), np.mean(probes)))
    first, last, caught = np.mean(rates, axis=0)
    print(
        f"{name}, n={len(honest):,}: first fifth {first:.3%}, last fifth {last:.3%};",
        f"probes flagged {caught:.1%}",
        flush=True,
    )


def streams(data, make):
    photographs = all_cifar10(data)
    stream("CIFAR-10", make, photographs)
    if make.keywords.get("profile") is None:
        return
    kinds = {
        "digits": traffic.images(data, "mnist", "train") + traffic.images(data, "mnist"),
        "signs, one frame of each": traffic.one_frame_per_sign(data, "train")
        + traffic.one_frame_per_sign(data),
        "framed photographs": traffic.framed(photographs),
    }
    for name, pictures in kinds.items():
        pictures = distinct(pictures)
        pictures = [pictures[index] for index in np.random.default_rng(0).permutation(len(pictures))]
        fifth = len(pictures) // 5
        fitted = Detector.from_sample("image", pictures[:fifth], target_fpr=TARGET, profile="hardened")
        settings = {**vars(fitted.parameters), "profile": "hardened"}
        stream(
            f"{name}, after from_sample on {fifth:,}",
            functools.partial(Detector, "image", **settings),
            pictures[fifth:],
        )


def drift(data, make):
    history, rng = traffic.images(data, "cifar10", "more")[:20_000], np.random.default_rng(1)
    bursts = traffic.bursts(data, "test") | {
        "ImageNet photographs": traffic.resized(traffic.images(data, "imagenet")),
        "framed photographs": traffic.framed(traffic.images(data, "cifar10")[:1500]),
        "digits": traffic.resized(traffic.images(data, "mnist")[:1500]),
    }
    for name, burst in bursts.items():
        rates = []
        for key in KEYS:
            detector = make(key=key)
            flags(detector, [history[index] for index in rng.permutation(len(history))])
            rates.append(flags(detector, burst).mean())
        print(f"{name}, n={len(burst):,}: {np.mean(rates):.2%} flagged", flush=True)


def poison(data, make):
    """Crowds that are built where honest images are densest: around the means of similar training images."""
    train, honest = np.array(traffic.images(data, "cifar10", "train")), traffic.images(data, "cifar10")
    rows, rng = train.reshape(len(train), -1).astype(np.float32), np.random.default_rng(0)
    nearest = np.argsort(np.square(rows).sum(axis=1) - 2 * rows[:400] @ rows.T, axis=1)[:, :16]
    hubs = train[nearest].mean(axis=1)
    for deviation in (0, 0.01, 0.05, 0.15):
        planted = (
            [one for hub in hubs for one in traffic.noisy([hub] * 50, deviation, rng)] if deviation else []
        )
        rates = []
        for key in KEYS:
            detector = make(key=key)
            flags(detector, planted)
            rates.append(flags(detector, honest).mean())
        print(
            f"after {len(planted):,} planted at a noise of {deviation}: {np.mean(rates):.2%} of 8,000",
            flush=True,
        )


def cost(data, make, entries=1_000_000):
    """The history is patchworks of training images. Times are means, so that the rare deep audits count."""
    rng, train = np.random.default_rng(0), np.array(traffic.images(data, "cifar10", "more"))
    detectors = {"standard": Detector.from_preset("cifar10"), "hardened": make(key=KEYS[0])}
    if (embed := detectors["hardened"].embed) is not None:
        # The model aside: a query gets a mixture of rows that were computed beforehand.
        rows, reference = embed(list(train[:8000])), detectors["hardened"].parameters.reference
        mean, turn = rows.mean(axis=0), iter(range(10**9))
        ready = mean + (rows[rng.integers(8000, size=(4, 50_021))] - mean).sum(axis=0) / 2

        def quick(queries):
            if len(queries) == 1:
                return rows[next(turn) % len(rows)][None]
            return (
                mean + (ready[rng.integers(len(ready), size=(2, len(queries)))] - mean).sum(axis=0) / 2**0.5
            )

        detectors["hardened"] = Detector.from_preset(
            "cifar10", profile="hardened", reference=reference, embed=quick
        )
    refused = 0
    for _ in range(entries // 10_000):
        quarters = [train[rng.integers(len(train), size=10_000), 8:24, 8:24] for _ in range(4)]
        batch = np.concatenate([np.concatenate(quarters[row : row + 2], axis=2) for row in (0, 2)], axis=1)
        detectors["standard"].check_batch(batch)
        refused += sum(verdict.flagged for verdict in detectors["hardened"].check_batch(batch))
    images = traffic.images(data, "cifar10")
    times = race({name: (detector.check, images) for name, detector in detectors.items()}, np.mean)
    report(f"at {entries:,} entries, {entries - refused:,} of them answered", times, "standard")


@click.command(help=__doc__.partition("\n")[0])
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.argument("part", type=click.Choice(["streams", "drift", "poison", "cost"]))
@click.option("--embed", is_flag=True)
def main(data, part, embed):
    logging.disable(logging.WARNING)
    if embed:
        make = functools.partial(load_task("cifar10", data).detector_with_embed)
    else:
        make = functools.partial(Detector.from_preset, "cifar10", profile="hardened")
    {"streams": streams, "drift": drift, "poison": poison, "cost": cost}[part](data, make)


if __name__ == "__main__":
    main()
