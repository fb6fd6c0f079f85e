"""The part of a Redis history that lives in one slot: the signature, the numbering and the exact repeats.

The hardened profile's latest codes are here too. An entry's code goes in as it is numbered, so that every
query sees the codes of all before it, however many are being decided at once.
"""

from __future__ import annotations

import json
import math
import os
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..errors import ConfigError, StoreUnavailable
from .base import RECENT, Rules, Sketch
from .redis_client import Call, Client, Script
from .uri import RedisLocation
from .window import Window, code_of

FORMAT = 1
UNDECIDED, PASSED, FLAGGED = range(3)
# Redis serves nobody else while a script runs, so a large batch is sent as many scripts.
_PER_SCRIPT = 256
_GRACE = 2.0
_ADMIT, _SETTLE = Script.load("admit"), Script.load("settle")


class Ticket(NamedTuple):
    """What the ledger says of one query.

    Attributes:
        number: Its entry. Entries are numbered apart from queries, because a repeat makes none.
        first_id: The query that made the entry.
        floor: The oldest entry that is live for this query.
        head: One past the newest.
        window: A window that reaches up to `head`, if the profile is hardened.
    """

    query_id: int
    number: int
    first_id: int
    outcome: int
    floor: int
    head: int
    window: Window


class Admission(NamedTuple):
    """`epoch` is drawn anew whenever the ledger starts over, so that old numbers are not taken for new."""

    epoch: bytes
    live: int
    tickets: list[Ticket]


def key_lifetime(rules: Rules) -> int:
    """Milliseconds from a key's last write to its expiry, or 0 for never."""
    return 0 if rules.ttl is None else math.ceil(min(rules.ttl + _GRACE, 1e11) * 1000)


def _digest(sketch: Sketch) -> bytes:
    return struct.pack("<II", sketch[0], sketch[-1])


class Ledger:
    def __init__(self, client: Client, location: RedisLocation, rules: Rules) -> None:
        self._client, self._rules = client, rules
        self._place = f"Redis at {':'.join(map(str, location.addresses[0]))} (namespace {location.namespace})"
        names = "", ":arrivals", *[":window"] * bool(rules.crowds)
        self._keys = [f"{location.namespace}:{{ledger}}{name}".encode() for name in names]
        self._window = Window.empty(rules)
        self._shards = location.shards
        signature = {"format": FORMAT, "shards": location.shards, "detector": rules.signature}
        self._signature = json.dumps(signature, sort_keys=True, separators=(",", ":")).encode()
        ttl = 0 if rules.ttl is None else math.ceil(min(rules.ttl, 1e11) * 1e6)
        self._limits = [b"%d" % limit for limit in (ttl, rules.max_entries, key_lifetime(rules))]

    def admit(self, sketches: Sequence[Sketch]) -> Admission:
        """One round trip. The signature is compared every time, since Redis may have lost it meanwhile."""
        calls, known = [], self._window
        for start in range(0, max(len(sketches), 1), _PER_SCRIPT):
            part = sketches[start : start + _PER_SCRIPT]
            arguments = [self._signature, os.urandom(8), b"".join(map(_digest, part)), *self._limits]
            if self._rules.crowds:
                codes = b"".join(code_of(sketch, self._rules) for sketch in part)
                arguments += b"%d" % RECENT, codes, b"%d" % known.end, known.last_row
            calls.append(Call(_ADMIT, self._keys, arguments))
        replies, tickets, window = self._client.run(calls), [], known
        for reply in replies:
            if isinstance(reply, bytes):
                raise self._mismatch(reply)
            if reply[0] != replies[0][0]:
                raise StoreUnavailable(f"{self._place} lost the history during the check")
            if reply[3:]:
                self._window = window = known.extended(*reply[3:])
            rows = struct.iter_unpack("<6d", reply[2])
            tickets += [Ticket._make([*map(int, row), window]) for row in rows]
        return Admission(replies[-1][0], replies[-1][1], tickets)

    def settle(self, epoch: bytes, decisions: Sequence[tuple[Sketch, int, bool]]) -> list[Call]:
        """Calls that record whether each (sketch, number) was flagged, and reply with the outcomes."""
        rows = [
            _digest(sketch) + struct.pack("<dB", number, FLAGGED if flagged else PASSED)
            for sketch, number, flagged in decisions
        ]
        return [
            Call(_SETTLE, self._keys[:1], [epoch, b"".join(rows[start : start + _PER_SCRIPT])])
            for start in range(0, len(rows), _PER_SCRIPT)
        ]

    def _mismatch(self, signature: bytes) -> ConfigError:
        try:
            stored: Any = json.loads(signature)
            if stored["format"] != FORMAT:
                return ConfigError(
                    f"the history in {self._place} has format {stored['format']!r}, "
                    f"and this release reads format {FORMAT}"
                )
            self._rules.require_same(stored["detector"], self._place)
            if stored["shards"] != self._shards:
                return ConfigError(
                    f"the history in {self._place} has {stored['shards']!r} shards, not {self._shards}"
                )
        except ConfigError as error:
            return error
        except (ValueError, LookupError, TypeError, AttributeError):
            pass
        return ConfigError(f"{self._place} holds something that is not a Blacklight history")
