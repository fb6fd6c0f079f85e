"""Round trips to a Redis server or cluster, over redis-py's connections.

redis-py's own cluster client retries commands that may have run, sleeps between tries, and does not
pipeline scripts in every version. A check needs the opposite on each count.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import ssl
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any, NamedTuple, Self

import redis
from redis import exceptions
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from ..errors import StoreUnavailable
from .uri import Address, Misconfigured, RedisLocation

_TRIES = 8
# While Redis is silent, one caller at a time waits for it. The others give up after this long.
_PATIENCE = 0.05
# A connection that has rested this long may have been closed by the server, so it is looked at first.
_REST = 0.005


@dataclass(frozen=True)
class Script:
    source: bytes
    sha: bytes

    @classmethod
    def load(cls, *names: str) -> Self:
        folder = resources.files(__package__) / "lua"
        source = b"".join((folder / f"{name}.lua").read_bytes() for name in names)
        return cls(source, hashlib.sha1(source, usedforsecurity=False).hexdigest().encode())


class Call(NamedTuple):
    """A script or a plain command, with its keys, which are all of one slot."""

    action: Script | bytes
    keys: Sequence[bytes]
    arguments: Sequence[bytes]

    def words(self, with_source: bool) -> tuple[bytes, ...]:
        if isinstance(self.action, bytes):
            return self.action, *self.keys, *self.arguments
        start = (b"EVAL", self.action.source) if with_source else (b"EVALSHA", self.action.sha)
        return *start, b"%d" % len(self.keys), *self.keys, *self.arguments


class _Line:
    """One caller's connections, to as many nodes as it has needed."""

    def __init__(self, location: RedisLocation) -> None:
        self._location = location
        self._connections: dict[Address, Any] = {}
        self.node = location.addresses[0]
        self.last_used = 0.0

    def send(self, node: Address, commands: Sequence[Sequence[bytes]]) -> None:
        self.node = node
        connection = self._connections.get(node) or self._connections.setdefault(node, self._connect(node))
        connection.send_packed_command(connection.pack_commands(commands), check_health=False)

    def receive(self, node: Address) -> Any:
        self.node = node
        return self._connections[node].read_response()

    def drop_closed(self) -> None:
        for node, connection in list(self._connections.items()):
            try:
                closed = connection.can_read()
            except (redis.RedisError, OSError):
                closed = True
            if closed:
                self._connections.pop(node).disconnect()

    def close(self) -> None:
        while self._connections:
            self._connections.popitem()[1].disconnect()

    def _connect(self, node: Address) -> Any:
        location = self._location
        options: dict[str, Any] = {
            "host": node[0],
            "port": node[1],
            "db": location.database,
            "username": location.username,
            "password": location.password,
            "socket_timeout": location.timeout,
            "socket_connect_timeout": location.timeout,
            "socket_keepalive": True,
            "protocol": 2,
        }
        kind: Any = redis.Connection
        if location.tls is not None:
            kind = redis.SSLConnection
            options.update(location.tls, ssl_cert_reqs="required", ssl_check_hostname=True)
        return kind(**options)


class Client:
    """Safe to share between threads, and to use on both sides of a fork."""

    def __init__(self, location: RedisLocation) -> None:
        self._location = location
        self._nodes = list(location.addresses)
        self._owners: list[Address] | None = None
        self._has_worked = False
        self._silence: str | None = None
        self._process, self._probe = os.getpid(), threading.Lock()
        self._idle: list[_Line] = []

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Surrounds the round trips of one operation. After a time-out, these go one at a time."""
        if self._process != os.getpid():
            # The parent keeps its sockets: redis-py shuts one down only in the process that opened it.
            self._idle, self._probe, self._process = [], threading.Lock(), os.getpid()
        if (silence := self._silence) is not None:
            if not self._probe.acquire(timeout=_PATIENCE):
                raise StoreUnavailable(silence)
            try:
                if self._silence is not None:
                    yield
                    self._silence = None
                    return
            finally:
                self._probe.release()
        yield

    def close(self) -> None:
        lines, self._idle = self._idle, []
        for line in lines:
            line.close()

    def run(self, calls: Sequence[Call]) -> list[Any]:
        """The replies to calls that are all sent before any is awaited. Each runs at most once."""
        if not calls:
            return []
        try:
            line = self._idle.pop()
        except IndexError:
            line = _Line(self._location)
        try:
            if time.monotonic() - line.last_used > _REST:
                line.drop_closed()
            replies = self._exchange(line, calls)
        except BaseException as error:
            # Replies may still be on their way, and must not be taken for those of later calls.
            line.close()
            if not isinstance(error, redis.RedisError | OSError):
                raise
            failure = self._explain(error, line.node)
            self._silence = str(failure) if isinstance(error, redis.TimeoutError) else None
            self._owners = None
            self._nodes = sorted(self._nodes, key=lambda node: node == line.node)
            raise failure from None
        line.last_used = time.monotonic()
        self._idle.append(line)
        return replies

    def _exchange(self, line: _Line, calls: Sequence[Call]) -> list[Any]:
        replies: list[Any] = [None] * len(calls)
        waiting: Sequence[int] = range(len(calls))
        moving: dict[int, Address] = {}
        for attempt in range(_TRIES):
            queues = self._route(line, calls, waiting, moving)
            for node, queue in queues.items():
                commands: list[Sequence[bytes]] = []
                for index in queue:
                    commands += [[b"ASKING"]] * (index in moving) + [calls[index].words(attempt > 0)]
                line.send(node, commands)
            refused: dict[int, Exception] = {}
            for node, queue in queues.items():
                for index in queue:
                    try:
                        if index in moving:
                            line.receive(node)
                        replies[index] = line.receive(node)
                    except (exceptions.NoScriptError, exceptions.AskError, exceptions.TryAgainError) as error:
                        refused[index] = error
            if not refused:
                return replies
            waiting, moving = sorted(refused), self._follow(refused, attempt)
        raise refused[waiting[0]]

    def _route(
        self, line: _Line, calls: Sequence[Call], waiting: Sequence[int], moving: dict[int, Address]
    ) -> dict[Address, Sequence[int]]:
        if not self._location.cluster:
            return {self._nodes[0]: waiting}
        owners = self._owners or self._discover(line)
        queues: dict[Address, Any] = {}
        for index in waiting:
            queues.setdefault(moving.get(index) or owners[key_slot(calls[index].keys[0])], []).append(index)
        return queues

    def _follow(self, refused: dict[int, Exception], attempt: int) -> dict[int, Address]:
        """Act on redirections. Gives the calls whose slot is on its way to another node."""
        moving = {}
        for index, error in refused.items():
            if isinstance(error, exceptions.AskError) and not self._location.cluster:
                raise error
            if isinstance(error, exceptions.MovedError):
                self._owners = None
            elif isinstance(error, exceptions.AskError):
                moving[index] = (error.host or self._nodes[0][0], error.port)
        if attempt > 0:
            time.sleep(self._location.timeout / 2 ** (_TRIES - attempt + 1))
        return moving

    def _discover(self, line: _Line) -> list[Address]:
        """Ask which node owns each slot."""
        *others, last = self._nodes
        for asked in (*others, last):
            try:
                line.send(asked, [[b"CLUSTER", b"SLOTS"]])
                ranges = line.receive(asked)
                break
            except (redis.ConnectionError, redis.TimeoutError) as error:
                # A worker that is running has used up its time-out. One that is starting has no next check.
                if asked == last or (isinstance(error, redis.TimeoutError) and self._has_worked):
                    raise
                line.close()
        owners, nodes = [asked] * REDIS_CLUSTER_HASH_SLOTS, []
        for first, final, *holders in ranges:
            addresses = [
                (asked[0] if host in (None, b"", b"?") else host.decode(), port) for host, port, *_ in holders
            ]
            owners[first : final + 1] = [addresses[0]] * (final + 1 - first)
            nodes += addresses
        self._nodes = list(dict.fromkeys([asked, *nodes, *self._location.addresses]))
        self._owners, self._has_worked = owners, True
        return owners

    def _explain(self, error: Exception, node: Address) -> StoreUnavailable:
        place, text = f"Redis at {node[0]}:{node[1]}", str(error)
        if self._location.password:
            text = text.replace(self._location.password, "***")
        if isinstance(error, redis.TimeoutError):
            return StoreUnavailable(f"{place} did not answer within {self._location.timeout:g} s")
        if isinstance(error, exceptions.AuthenticationError) or "unauthenticated" in text:
            return Misconfigured(f"{place} refused the user name and password, or needs them")
        if isinstance(error.__context__, ssl.SSLCertVerificationError):
            return Misconfigured(f"{place} has a certificate that is not trusted (see ssl_ca_certs): {text}")
        if isinstance(error, exceptions.AskError) and not self._location.cluster:
            return Misconfigured(f"{place} is a node of a cluster: use redis+cluster://")
        if "cluster support disabled" in text:
            return Misconfigured(f"{place} is not a node of a cluster: use redis://")
        if isinstance(error, exceptions.NoPermissionError) or "DB index is out of range" in text:
            return Misconfigured(f"{place} refused: {text}")
        return StoreUnavailable(f"{place} is unavailable: {text}")
