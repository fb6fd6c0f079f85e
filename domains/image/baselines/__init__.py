"""Other defences, for comparison only. Each name gives, for a task and its data folder, a defence factory."""

from collections.abc import Callable, Mapping
from pathlib import Path

from blacklight.evaluation import DefenceFactory

from ..task import Task
from .dhash import dhash
from .prada import prada
from .stateful import stateful_detection
from .unsalted import unsalted

__all__ = ["BASELINES"]

BASELINES: Mapping[str, Callable[[Task, Path | None], DefenceFactory]] = {
    "stateful": stateful_detection,
    "prada": prada,
    "dhash": dhash,
    "unsalted": unsalted,
}
