"""Transactions on a history's SQLite file, for several threads and processes, within a time-out."""

from __future__ import annotations

import json
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable
from typing import TypeVar

from ..errors import ConfigError, StoreUnavailable
from .base import Rules
from .uri import Misconfigured, SqliteLocation

T = TypeVar("T")

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"BLit", "big")
_SCHEMA = (
    "CREATE TABLE detector (signature TEXT NOT NULL)",
    "CREATE TABLE state (last_id INTEGER, base INTEGER, floor INTEGER, head INTEGER, latest INTEGER,"
    " cursor INTEGER, debt INTEGER)",
    "CREATE TABLE entries (number INTEGER PRIMARY KEY, id INTEGER, time INTEGER, flagged INTEGER,"
    " sketch BLOB)",
    "CREATE TABLE lists (token INTEGER PRIMARY KEY, newest INTEGER, older BLOB)",
    "INSERT INTO state VALUES (0, 1, 1, 1, 0, 0, 0)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)
# A check changes one page per token, and each goes to the log in full.
_PAGE_SIZE = 1024
_LOG_PAGES = 16_000
# SQLite's own waiting backs off to 100 ms, so a busy worker would starve the others.
POLL = 0.0005
# After a time-out, one thread at a time waits for the file. The others give up after this long.
_PATIENCE = 0.05


class SqliteFile:
    def __init__(self, location: SqliteLocation, rules: Rules) -> None:
        self._location, self._rules = location, rules
        self._connection: sqlite3.Connection | None = None
        self._lock = threading.Lock()
        self._stuck = False
        with _registry_lock:
            _files.add(self)

    def transact(self, work: Callable[[sqlite3.Connection], T], *, write: bool) -> T:
        """Run `work` and commit, or leave the file as it was."""
        path, timeout = self._location.path, self._location.timeout
        deadline = time.monotonic() + timeout
        if self._lock.acquire(timeout=min(timeout, _PATIENCE) if self._stuck else timeout):
            try:
                while True:
                    try:
                        return self._attempt(work, write)
                    except sqlite3.Error as error:
                        if _code(error) != sqlite3.SQLITE_BUSY:
                            self._disconnect()
                            raise self._explain(error) from error
                    if time.monotonic() > deadline:
                        self._stuck = True
                        break
                    time.sleep(POLL)
            finally:
                self._lock.release()
        raise StoreUnavailable(f"{path} stayed locked for {timeout:g} s")

    def close(self) -> None:
        with self._lock:
            self._disconnect()

    def _attempt(self, work: Callable[[sqlite3.Connection], T], write: bool) -> T:
        if self._connection is None:
            self._connection = self._connect()
        with self._connection as connection:
            connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            self._stuck &= not write
            return work(connection)

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self._location.path, 0, isolation_level=None, check_same_thread=False)
        try:
            connection.execute(f"PRAGMA page_size = {_PAGE_SIZE}")
            if _is_empty(connection):
                with connection:
                    connection.execute("BEGIN IMMEDIATE")
                    if _is_empty(connection):
                        self._create(connection)
            self._verify(connection)
            if connection.execute("PRAGMA journal_mode = WAL").fetchone() != ("wal",):
                raise Misconfigured(f"{self._location.path} is on a file system without shared memory")
            connection.execute(f"PRAGMA synchronous = {self._location.sync}")
            connection.execute(f"PRAGMA wal_autocheckpoint = {_LOG_PAGES}")
            connection.execute(f"PRAGMA journal_size_limit = {2 * _LOG_PAGES * _PAGE_SIZE}")
            # Pages are rarely wanted twice, and a large cache measured slower than a small one.
            connection.execute("PRAGMA cache_size = -500")
        except BaseException:
            connection.close()
            raise
        return connection

    def _create(self, connection: sqlite3.Connection) -> None:
        for statement in _SCHEMA:
            connection.execute(statement)
        connection.execute("INSERT INTO detector VALUES (?)", [json.dumps(self._rules.signature)])

    def _verify(self, connection: sqlite3.Connection) -> None:
        path = self._location.path
        if connection.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
            raise ConfigError(f"{path} is a database, but not a Blacklight history")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version != FORMAT:
            raise ConfigError(f"the history in {path} has format {version}, and this release reads {FORMAT}")
        try:
            signature = dict(json.loads(connection.execute("SELECT signature FROM detector").fetchone()[0]))
        except (TypeError, ValueError):
            raise ConfigError(f"{path} is damaged: its signature cannot be read") from None
        self._rules.require_same(signature, path)

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    def _explain(self, error: sqlite3.Error) -> StoreUnavailable:
        path, code = self._location.path, _code(error)
        if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
            return Misconfigured(f"{path} is damaged, or not a Blacklight history: {error}")
        if not os.path.isdir(os.path.dirname(path)):
            return Misconfigured(
                f"the folder of {path} does not exist. An absolute path takes four slashes: sqlite:////..."
            )
        if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
            return Misconfigured(f"{path} and its folder must be writable: {error}")
        return StoreUnavailable(f"{path} is unavailable: {error}")


def _is_empty(connection: sqlite3.Connection) -> bool:
    return connection.execute("SELECT 1 FROM sqlite_master").fetchone() is None


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


# A child would inherit SQLite's belief that it holds file locks, but not the locks. So a fork waits for the
# transactions in progress and closes every file, and each side opens its own when it next needs it.
_files: weakref.WeakSet[SqliteFile] = weakref.WeakSet()
_registry_lock = threading.Lock()
_held: list[SqliteFile] = []


def _before_fork() -> None:
    _registry_lock.acquire()
    for file in list(_files):
        file._lock.acquire()
        _held.append(file)
        file._disconnect()


def _after_fork_in_parent() -> None:
    while _held:
        _held.pop()._lock.release()
    _registry_lock.release()


def _after_fork_in_child() -> None:
    # Threads that were waiting for the old locks do not exist here.
    while _held:
        _held.pop()._lock = threading.Lock()
    _registry_lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
    )
