"""`folder:///some/path`: a log with a file for each item, under one lock.

It shows the whole contract. It is slow, and a process that is killed while it settles may leave the folder
half changed: a store for production would use its database's transactions.
"""

import contextlib
import fcntl
import time
from collections.abc import Iterator
from pathlib import Path

from blacklight import StoreUnavailable
from blacklight.stores import Item, Page, Store


class FolderStore(Store):
    def __init__(self, uri: str) -> None:
        self._folder = Path(uri.removeprefix("folder://"))

    def exchange(self, after: int, data: bytes | None) -> Page:
        with self._locked():
            now, positions = time.time_ns() // 1000, self._positions("item")
            anchor = max((position for position in positions if position <= after), default=0)
            items = [self._read(position) for position in positions if position > after]
            if data is not None and anchor == after:
                items.append(Item(max(now, max(positions, default=0) + 1), data))
                self._path(items[-1].position, "item").write_bytes(data)
            return Page(now, anchor, self._settled(), items)

    def settle(self, settled: int, summary: Item, keep_from: int) -> None:
        with self._locked():
            positions = self._positions("item")
            if settled != self._settled() or summary.position not in positions:
                return
            for position in positions:
                is_empty = position == settled and not self._read(position).attachment
                if position < keep_from or settled < position < summary.position or is_empty:
                    self._path(position, "item").unlink()
                    self._path(position, "attachment").unlink(missing_ok=True)
            self._path(summary.position, "attachment").write_bytes(summary.attachment or b"")
            self._path(summary.position, "item").write_bytes(summary.data)

    def __str__(self) -> str:
        return str(self._folder)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            self._folder.mkdir(exist_ok=True)
            with open(self._folder / "lock", "w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                yield
        except OSError as error:
            raise StoreUnavailable(f"{self._folder} is unavailable: {error.strerror}") from error

    def _path(self, position: int, kind: str) -> Path:
        return self._folder / f"{position}.{kind}"

    def _positions(self, kind: str) -> list[int]:
        return sorted(int(path.stem) for path in self._folder.glob(f"*.{kind}"))

    def _settled(self) -> int:
        return max(self._positions("attachment"), default=0)

    def _read(self, position: int) -> Item:
        attachment = self._path(position, "attachment")
        data = self._path(position, "item").read_bytes()
        return Item(position, data, attachment.read_bytes() if attachment.exists() else b"")
