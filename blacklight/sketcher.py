"""From a query to its sketch: all of a check that needs no history."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .content import exact_bytes, form_of
from .errors import BlacklightError, ConfigError, InvalidQuery
from .featurizer import Featurizer
from .kernels.coarse import encode
from .kernels.fingerprint import sketch_flat, sketch_rows
from .parameters import Parameters
from .salt import PERIOD, Rotation, Salt
from .stores.base import Rules, Sketch

_UINT8 = np.dtype(np.uint8)
_UINT32 = np.dtype(np.uint32)
# Threads pay only when a query's work dwarfs passing the GIL around, and a batch's dwarfs starting them.
_TRIAL_QUERIES = 3
_SLOW_QUERY = 40e-6
_SLOW_BATCH = 2e-3


def as_levels(features: Any) -> NDArray[np.uint8]:
    """A featurizer's result as bytes, or an error that says what is wrong with it."""
    values = np.atleast_1d(np.asarray(features))
    if values.dtype.kind not in "biuf":
        raise InvalidQuery(f"the featurizer must give an array of numbers, not of {values.dtype}")
    if values.size == 0 or values.dtype == _UINT8:
        return values
    least, most = float(values.min()), float(values.max())
    if not np.isfinite([least, most]).all():
        raise InvalidQuery("the query's features hold NaN or infinity")
    if least < -1 or most > 256:
        raise InvalidQuery("the featurizer must give values from 0 to 255: scale or clip them in featurize")
    rounded: NDArray[np.uint8] = np.clip(np.rint(values.astype(np.float32)), 0, 255).astype(np.uint8)
    return rounded


def as_views(coarse: Any, least: int) -> NDArray[np.float32]:
    """A featurizer's coarse views, as the rows of a matrix."""
    if coarse is None:
        raise ConfigError("the hardened profile needs a featurizer with a coarse view")
    views = np.ascontiguousarray(coarse, np.float32)
    views = views if views.ndim == 2 else views.reshape(1, -1)
    if len(views) < least or views.shape[1] > PERIOD:
        raise ConfigError(f"crowds need {least} coarse views of up to {PERIOD} values, not {views.shape}")
    return views


class Sketcher:
    def __init__(self, featurizer: Featurizer, parameters: Parameters, key: bytes, rules: Rules) -> None:
        self._featurizer = featurizer
        self._by_rows = featurizer.by_rows
        self._kernel = sketch_rows if featurizer.by_rows else sketch_flat
        self._salt = Salt.from_key(key, parameters.quantum, featurizer.by_rows)
        self._settings = np.array([parameters.window, parameters.step, parameters.quantum, parameters.hashes])
        self._width = rules.width
        self._views = rules.views
        self._first_cell = 1 + rules.hashes
        if rules.views:
            self._rotation = Rotation.from_key(key)

    def sketch(self, query: Any) -> Sketch:
        featurizer, salt = self._featurizer, self._salt
        try:
            decoded = featurizer.decode(query)
            values: Any = featurizer.featurize(decoded)
            if type(values) is not np.ndarray or values.dtype is not _UINT8:
                values = as_levels(values)
            flat, shape = values.ravel(), values.shape
            content = featurizer.content(decoded)
            data, form = (flat, form_of("|u1", shape)) if content is values else exact_bytes(content)
            views = as_views(featurizer.coarse(decoded), self._views) if self._views else None
        except BlacklightError:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
            # The original message may quote the query, and ours may reach a log.
            raise InvalidQuery(
                f"{type(featurizer).__name__} could not read this {type(query).__name__}: "
                f"it raised {type(error).__name__}"
            ) from error
        if flat.size == 0:
            raise InvalidQuery("the query is empty: it has no features")
        if self._by_rows:
            across = flat.size // shape[0] if shape else 1
            if across > PERIOD:
                raise InvalidQuery(f"a row of features may hold {PERIOD} values, not {across}")
        else:
            across = shape[-1] if len(shape) >= 3 else 1
        out = np.empty(self._width, _UINT32)
        self._kernel(flat, across, data, form, salt.offsets, salt.weights, salt.keys, self._settings, out)
        if views is None:
            return out
        if not encode(views, self._rotation.signs, self._rotation.keys, self._views, self._first_cell, out):
            raise InvalidQuery("the query's coarse view holds NaN or infinity")
        return out

    def sketch_all(self, queries: Sequence[Any]) -> list[Sketch]:
        """The sketches of a batch, made on all cores when the first few show that this is worth it."""
        sketches, cost = [], math.inf
        for position in range(min(_TRIAL_QUERIES, len(queries))):
            started = time.perf_counter()
            sketches += self._sketch_range(queries, range(position, position + 1))
            cost = min(cost, time.perf_counter() - started)
        rest = range(len(sketches), len(queries))
        if cost < _SLOW_QUERY or cost * len(rest) < _SLOW_BATCH or (threads := min(_cores(), len(rest))) < 2:
            return sketches + self._sketch_range(queries, rest)
        shares = [rest[len(rest) * n // threads : len(rest) * (n + 1) // threads] for n in range(threads)]
        # A pool per batch leaves no thread behind to be lost in a fork.
        with ThreadPoolExecutor(threads - 1) as pool:
            others = [pool.submit(self._sketch_range, queries, share) for share in shares[1:]]
            sketches += self._sketch_range(queries, shares[0])
            return sketches + [sketch for future in others for sketch in future.result()]

    def _sketch_range(self, queries: Sequence[Any], positions: range) -> list[Sketch]:
        sketches = []
        for position in positions:
            try:
                sketches.append(self.sketch(queries[position]))
            except InvalidQuery as error:
                if len(queries) == 1:
                    raise
                raise InvalidQuery(f"query {position} of the batch: {error}") from error
        return sketches


def _cores() -> int:
    return min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
