"""Blacklight with its salt turned off, for the guided transformation that the salt is there to stop."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from blacklight.evaluation import DefenceFactory

from ..task import Task
from .accounts import as_floats


class Unsalted:
    """Rounds every value down to a multiple of the quantum, which no offset within a quantum can undo."""

    def __init__(self, task: Task, key: bytes) -> None:
        # Rounding makes exact repeats of queries that were not.
        self._detector = task.detector(key=key, repeats="flag")
        self.parameters = self._detector.parameters

    def check_batch(self, queries: Any) -> Any:
        quantum = self.parameters.quantum
        levels = [np.rint(as_floats(query) * 255) // quantum for query in queries]
        return self._detector.check_batch([(level * quantum).astype(np.uint8) for level in levels])

    def close(self) -> None:
        self._detector.close()


def unsalted(task: Task, data: Path | None) -> DefenceFactory:
    return lambda key: Unsalted(task, key)
