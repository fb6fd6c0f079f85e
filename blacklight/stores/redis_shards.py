"""The part of a Redis history that spreads over a cluster: the entries, and each token's list of them."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from .base import DEPTH, Rules, Sketch
from .matching import Entry, Lists
from .redis_client import Call, Client, Script
from .redis_ledger import Admission, Ticket, key_lifetime
from .uri import RedisLocation

# Lua can pass about 8,000 values to one command, and Redis serves nobody else while a script runs.
_PER_SCRIPT = 2048
_POST, _READ, _FLAG = Script.load("shard", "post"), Script.load("shard", "read"), Script.load("flag")
_WORD = np.dtype("<u4")
_HALF, _LOW = 1 << 31, (1 << 32) - 1

Numbers = NDArray[np.int64]


def _keys(namespace: str, count: int) -> list[bytes]:
    """A key in each of `count` equal ranges of slots, so that nodes get shards in line with their slots."""
    tags: dict[int, int] = {}
    for tag in itertools.count():
        tags.setdefault(key_slot(b"%d" % tag) * count // REDIS_CLUSTER_HASH_SLOTS, tag)
        if len(tags) == count:
            break
    return [f"{namespace}:{{{tags[shard]}}}:shard".encode() for shard in range(count)]


def _field(number: int) -> bytes:
    return number.to_bytes(7, "little")


class Shards:
    """Token t is listed in shard `t % count`, and entry n is kept in shard `n % count`."""

    def __init__(self, client: Client, location: RedisLocation, rules: Rules) -> None:
        self._client, self._rules = client, rules
        self._keys = _keys(location.namespace, location.shards)

    def post(
        self, sketches: Sequence[Sketch], tickets: Sequence[Ticket], admission: Admission
    ) -> list[Lists]:
        """Record the sketches, and give each one's lists, which hold the sketches before it too.

        One shard is read and written in one step. With more, two workers could each come first in half of
        them, so a second round trip reads the lists again once everything is written. Whichever worker
        finishes writing last then sees the whole of the other's entry.
        """
        count, width = len(self._keys), self._rules.tokens
        rows = np.array(sketches, _WORD)
        numbers = np.array([ticket.number for ticket in tickets])
        # The ledger stands in for the digest's list, and 0 is no token.
        tokens = rows[:, :width].flatten()
        tokens[::width] = 0
        places = tokens.nonzero()[0]
        homes = tokens[places] % count
        places = places[homes.argsort(kind="stable")]
        postings = np.empty((len(places), 2), _WORD)
        postings[:, 0], postings[:, 1] = tokens[places], numbers[places // width] & _LOW
        ends = np.bincount(homes, minlength=count).cumsum().tolist()

        entries: list[list[bytes]] = [[] for _ in range(count)]
        for row, ticket in zip(rows, tickets, strict=True):
            value = b"\0" + _field(ticket.first_id) + row.tobytes()
            entries[ticket.number % count] += _field(ticket.number), value
        limits = count, DEPTH, tickets[0].floor, admission.live, key_lifetime(self._rules)
        settings = admission.epoch + struct.pack("<5d", *limits)
        calls = []
        for key, start, end, own in zip(self._keys, [0, *ends], ends, entries, strict=False):
            share = postings[start:end]
            for at in range(0, max(len(share), len(own)), _PER_SCRIPT):
                part = slice(at, at + _PER_SCRIPT)
                calls.append(Call(_POST, [key], [settings, share[part].tobytes(), *own[part]]))

        holders, listed = _unpack(self._client.run(calls), places, tickets[0].number)
        if count > 1:
            again = [Call(_READ, call.keys, call.arguments[:2]) for call in calls]
            late_holders, late = _unpack(self._client.run(again), places, tickets[0].number)
            foreign = ~np.isin(late, numbers)
            holders, listed = np.append(holders, late_holders[foreign]), np.append(listed, late[foreign])
        queries = holders // width
        floors = np.array([ticket.floor for ticket in tickets])
        live = (listed >= floors[queries]) & (listed != numbers[queries])
        lists = _group(holders[live], listed[live], len(tokens), tickets[0].number)
        return [lists[start : start + width] for start in range(0, len(lists), width)]

    def fetch(self, numbers: Iterable[int]) -> tuple[dict[int, Entry], dict[int, int]]:
        """The entries that are still there, and their query ids."""
        groups = self._by_shard(numbers)
        replies = self._client.run([Call(b"HMGET", [key], list(map(_field, part))) for key, part in groups])
        entries, ids = {}, {}
        for (_, part), values in zip(groups, replies, strict=True):
            for number, value in zip(part, values, strict=True):
                # After a restart the number may be that of an entry made under other parameters.
                if value is not None and len(value) == 8 + 4 * self._rules.width:
                    entries[number] = Entry(np.frombuffer(value, _WORD, offset=8), value[0] == 1)
                    ids[number] = int.from_bytes(value[1:8], "little")
        return entries, ids

    def flag(self, numbers: Iterable[int]) -> list[Call]:
        return [Call(_FLAG, [key], list(map(_field, part))) for key, part in self._by_shard(numbers)]

    def ping(self) -> None:
        self._client.run([Call(b"HLEN", [key], []) for key in self._keys])

    def _by_shard(self, numbers: Iterable[int]) -> list[tuple[bytes, list[int]]]:
        groups: dict[bytes, list[int]] = {}
        for number in numbers:
            groups.setdefault(self._keys[number % len(self._keys)], []).append(number)
        return [
            (key, group[at : at + _PER_SCRIPT])
            for key, group in groups.items()
            for at in range(0, len(group), _PER_SCRIPT)
        ]


def _unpack(replies: Sequence[Any], places: Numbers, near: int) -> tuple[Numbers, Numbers]:
    """For each posting in the replies, the list that it belongs to and its entry's full number."""
    lengths = np.frombuffer(b"".join([reply[0] for reply in replies]), np.uint8)
    low = np.frombuffer(b"".join([reply[1] for reply in replies]), _WORD)[1::2].astype(np.int64)
    return places.repeat(lengths), (low + (_HALF - near) & _LOW) + (near - _HALF)


def _group(holders: Numbers, numbers: Numbers, count: int, near: int) -> list[Sequence[int]]:
    """`count` lists, each of its newest DEPTH distinct numbers."""
    lists: list[Sequence[int]] = [()] * count
    if len(numbers):
        newest = near + _HALF - 1
        order = np.sort(holders << 32 | newest - numbers)
        order = order[np.append(True, order[1:] != order[:-1])]
        ordered = (newest - (order & _LOW)).tolist()
        start = 0
        for place, length in enumerate(np.bincount(order >> 32).tolist()):
            if length:
                lists[place] = ordered[start : start + min(length, DEPTH)]
                start += length
    return lists
