"""The detector: a featurizer, a key and a history."""

from __future__ import annotations

import dataclasses
import json
import logging
import math
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
from numpy.typing import NDArray

from .config import Overrides, check_names, read_config
from .errors import ConfigError, InvalidQuery, StoreUnavailable
from .featurizer import Featurizer
from .parameters import Parameters, whole_number
from .registry import get_featurizer, get_preset, unknown
from .salt import FINGERPRINT_VERSION, derive, find_key
from .stores import MEMORY, open_store
from .stores.base import Rules, Sketch
from .verdict import UNCHECKED, Verdict

if TYPE_CHECKING:
    from .stores.memory import MemoryStore

DEFAULT_TTL = 86_400.0
DEFAULT_MAX_ENTRIES = 1_000_000
_log = logging.getLogger("blacklight")


class Detector:
    """Flags queries that nearly duplicate an earlier one, whoever sent it. Safe to share between threads."""

    def __init__(self, featurizer: str | Featurizer, **overrides: Unpack[Overrides]) -> None:
        # Imported here, so that `import blacklight` does not wait for Numba.
        from .sketcher import Sketcher

        check_names(overrides)
        if isinstance(featurizer, str):
            featurizer = get_featurizer(featurizer)
        if not isinstance(featurizer, Featurizer):
            raise ConfigError("featurizer must be a registered name or an instance of a Featurizer subclass")
        self._parameters = _override(featurizer.parameters, overrides)
        self._profile = _choice(overrides, "profile", "standard", "hardened")
        if self._profile == "standard":
            self._parameters = dataclasses.replace(self._parameters, crowds=())
        elif type(featurizer).coarse is Featurizer.coarse:
            raise ConfigError(
                f"the hardened profile needs a coarse view, and {type(featurizer).__name__} has none"
            )
        elif not self._parameters.crowds:
            raise ConfigError(
                "the hardened profile needs crowds: `blacklight calibrate --profile hardened` finds them"
            )
        self._repeats = _choice(overrides, "repeats", "allow", "flag")
        self._fail_open = overrides.get("fail_open", False)
        if not isinstance(self._fail_open, bool):
            raise ConfigError(f"fail_open must be True or False, not {self._fail_open!r}")
        store = overrides.get("store", MEMORY)
        if not isinstance(store, str):
            raise ConfigError(f"store must be a URI such as {MEMORY!r}, not a {type(store).__name__}")
        key, self._random_key = find_key(overrides.get("key"), overrides.get("key_file"))
        self._shared = store != MEMORY
        if self._random_key and store.startswith(("sqlite", "redis")):
            raise ConfigError("a shared history needs a shared key: set BLACKLIGHT_KEY, key_file or key")

        self._featurizer = featurizer.with_key(derive(key, "featurizer", 32))
        signature = {
            "fingerprint_version": FINGERPRINT_VERSION,
            "key": derive(key, "check", 16).hex(),
            "featurizer": {"type": type(featurizer).__name__, **featurizer.describe()},
            "profile": self._profile,
            "repeats": self._repeats,
            **dataclasses.asdict(self._parameters),
        }
        self._rules = Rules(
            hashes=self._parameters.hashes,
            threshold=self._parameters.threshold,
            crowds=self._parameters.crowds,
            allow_repeats=self._repeats == "allow",
            ttl=_lifetime(overrides.get("ttl", DEFAULT_TTL)),
            max_entries=whole_number(
                "max_entries", overrides.get("max_entries", DEFAULT_MAX_ENTRIES), 1, 2**40
            ),
            signature=json.loads(json.dumps(signature)),
        )
        self._sketcher = Sketcher(self._featurizer, self._parameters, key, self._rules)
        self._store = open_store(store, self._rules, must_answer=not self._fail_open)

    @classmethod
    def from_preset(cls, name: str, **overrides: Unpack[Overrides]) -> Self:
        """A detector with the featurizer and parameters measured for a data set, such as "cifar10"."""
        check_names(overrides)
        preset = get_preset(name)
        settings: Any = {**overrides, **vars(_override(preset.parameters, overrides))}
        return cls(get_featurizer(preset.featurizer, **preset.options), **settings)

    @classmethod
    def from_config(cls, path: str | os.PathLike[str], **overrides: Unpack[Overrides]) -> Self:
        """A detector from the file that `blacklight calibrate` writes. Overrides win over the file."""
        config = read_config(path)
        settings: Any = {**config.settings, **overrides}
        if overrides.get("key") is not None and "key_file" not in overrides:
            settings.pop("key_file", None)
        return cls(get_featurizer(config.featurizer, **config.options), **settings)

    @property
    def featurizer(self) -> Featurizer:
        return self._featurizer

    @property
    def parameters(self) -> Parameters:
        return self._parameters

    @property
    def profile(self) -> str:
        return self._profile

    @property
    def repeats(self) -> str:
        return self._repeats

    @property
    def fail_open(self) -> bool:
        return self._fail_open

    @property
    def shared(self) -> bool:
        """Whether other processes can use the same history."""
        return self._shared

    def check(self, query: Any) -> Verdict:
        """Match a query against the history, and record it.

        Raises:
            InvalidQuery: The query cannot be read. The history is as it was.
            StoreUnavailable: The history did not answer, and `fail_open` is not set.
        """
        return self._observe([self._sketcher.sketch(query)])[0]

    def check_batch(self, queries: Iterable[Any]) -> list[Verdict]:
        """The verdicts that checking one by one would give. If one query is invalid, none is recorded."""
        if isinstance(queries, str | bytes | bytearray | Mapping) or not isinstance(queries, Iterable):
            raise InvalidQuery(f"a batch is a list or array of queries, not a {type(queries).__name__}")
        sketches = self._sketcher.sketch_all(list(queries))
        return self._observe(sketches) if sketches else []

    async def acheck(self, query: Any) -> Verdict:
        """`check`, on a worker thread, so that the event loop goes on."""
        import asyncio

        return await asyncio.to_thread(self.check, query)

    async def acheck_batch(self, queries: Iterable[Any]) -> list[Verdict]:
        """`check_batch`, on a worker thread."""
        import asyncio

        return await asyncio.to_thread(self.check_batch, queries)

    def fingerprint(self, query: Any) -> NDArray[np.uint32]:
        """The query's hashes in ascending order. Nothing is recorded."""
        hashes = self._sketcher.sketch(query)[1 : 1 + self._parameters.hashes]
        return hashes[: np.count_nonzero(hashes)]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a memory history to a file, atomically. The key is not written."""
        from .stores.snapshot import write_snapshot

        write_snapshot(path, self._memory().export(), self._rules)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Replace a memory history with one that was saved under the same key and parameters."""
        from .stores.snapshot import read_snapshot

        self._memory().restore(read_snapshot(path, self._rules))

    def ping(self) -> None:
        """Raise StoreUnavailable unless the history can be reached."""
        self._store.ping()

    def close(self) -> None:
        """Release the store's connections."""
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __len__(self) -> int:
        """The number of queries in the history. Exact repeats count once."""
        return len(self._store)

    def __bool__(self) -> bool:
        # Otherwise `if detector:` would skip the check while the history is empty.
        return True

    def __reduce__(self) -> Any:
        raise TypeError("a Detector holds a key and cannot be pickled or copied: make one in each process")

    def __repr__(self) -> str:
        return f"Detector({type(self._featurizer).__name__}, {self._parameters}, profile={self._profile!r})"

    def _observe(self, sketches: list[Sketch]) -> list[Verdict]:
        try:
            return self._store.observe(sketches)
        except StoreUnavailable as error:
            if not self._fail_open:
                raise
            _log.warning("%d queries pass unchecked: %s", len(sketches), error)
            return [UNCHECKED] * len(sketches)

    def _memory(self) -> MemoryStore:
        from .stores.memory import MemoryStore

        if not isinstance(self._store, MemoryStore):
            raise ConfigError("save and load are for memory://; the other stores keep their own history")
        if self._random_key:
            raise ConfigError("a saved history needs its key to be read: set BLACKLIGHT_KEY, key_file or key")
        return self._store


def _override(defaults: Parameters, overrides: Mapping[str, Any]) -> Parameters:
    changes = {name: overrides[name] for name in vars(defaults) if name in overrides}
    if "hashes" in changes and "threshold" not in changes:
        hashes = dataclasses.replace(defaults, hashes=changes["hashes"], threshold=0).hashes
        changes["threshold"] = hashes * defaults.threshold // defaults.hashes
    return dataclasses.replace(defaults, **changes)


def _choice(overrides: Mapping[str, Any], name: str, default: str, other: str) -> str:
    value = overrides.get(name, default)
    if value not in (default, other):
        raise unknown(f"value of {name},", value, [default, other])
    return str(value)


def _lifetime(ttl: object) -> float | None:
    if ttl is None or ttl == math.inf:
        return None
    if isinstance(ttl, bool) or not isinstance(ttl, numbers.Real) or not float(ttl) > 0:
        raise ConfigError(f"ttl must be a positive number of seconds or None, not {ttl!r}")
    return float(ttl)
