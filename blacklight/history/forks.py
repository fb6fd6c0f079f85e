"""A fork waits for every check in progress, so that the child gets whole entries and free locks."""

from __future__ import annotations

import os
import threading
import weakref
from typing import Protocol


class Forkable(Protocol):
    def before_fork(self) -> None: ...

    def after_fork(self, in_child: bool) -> None: ...


_watched: weakref.WeakSet[Forkable] = weakref.WeakSet()
_lock = threading.Lock()
_held: list[Forkable] = []


def watch(history: Forkable) -> None:
    with _lock:
        _watched.add(history)


def _before() -> None:
    _lock.acquire()
    for history in list(_watched):
        _held.append(history)
        history.before_fork()


def _after(in_child: bool) -> None:
    while _held:
        _held.pop().after_fork(in_child)
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before, after_in_parent=lambda: _after(False), after_in_child=lambda: _after(True)
    )
