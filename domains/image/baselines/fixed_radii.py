"""The hardened profile with fixed radii in place of a reference, as an index in Redis Cluster runs it."""

from __future__ import annotations

from pathlib import Path

from blacklight import crowd_table
from blacklight.evaluation import DefenceFactory

from ..task import Task

# Fitted to 8,000 CIFAR-10 training images. A row for each view, and a radius for each size of crowd.
_CROWDS = crowd_table(
    (0.079, 0.133, 0.272, 0.323, 0.374), (0.1, 0.125, 0.28, 0.346, 0.381), (0.233, 0.354, 0.338, 0.405, 0.409)
)


def fixed_radii(task: Task, data: Path | None) -> DefenceFactory:
    return lambda key: task.detector(profile="hardened", crowds=_CROWDS, key=key)
