"""Other defences, for comparison only. Each name gives, for a task and its data folder, a defence factory."""

from collections.abc import Callable, Mapping
from pathlib import Path

from blacklight.evaluation import DefenceFactory

from ..task import Task
from .dhash import dhash
from .fixed_radii import fixed_radii
from .piha import piha
from .prada import prada
from .qpa import qpa
from .stateful import stateful_detection
from .unsalted import unsalted

__all__ = ["BASELINES"]

BASELINES: Mapping[str, Callable[[Task, Path | None], DefenceFactory]] = {
    "stateful": stateful_detection,
    "prada": prada,
    "dhash": dhash,
    "piha": piha,
    "qpa": qpa,
    "fixed-radii": fixed_radii,
    "unsalted": unsalted,
}
