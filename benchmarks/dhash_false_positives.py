"""False positives of dHash and of Blacklight, on each data set and video clip.

python benchmarks/dhash_false_positives.py DATA
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
from traffic import images, video_clips

from blacklight import Detector
from blacklight.evaluation import measure_false_positives
from blacklight_domains.image.baselines.dhash import HashTable
from blacklight_domains.image.tasks import TASKS


def streams(data: Path) -> Iterator[tuple[str, str, list[np.ndarray]]]:
    """The name, preset and images of each benign stream."""
    for task in TASKS:
        yield task, task, images(data, task)
    for clip, frames in video_clips(data).items():
        yield clip, "imagenet", frames


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(data: Path) -> None:
    for name, preset, queries in streams(data):
        dhash = measure_false_positives(lambda key: HashTable(), queries, keys=1)
        ours = measure_false_positives(
            lambda key, p=preset: Detector.from_preset(p, key=key), queries, keys=5
        )
        click.echo(
            json.dumps({"data": name, "n": dhash.queries, "dhash": dhash.rate, "blacklight": ours.rate})
        )


if __name__ == "__main__":
    main()
