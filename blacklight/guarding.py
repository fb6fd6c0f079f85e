"""A model behind a detector."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from .detector import Detector
from .errors import ConfigError, InvalidQuery, QueryRejected, StoreUnavailable
from .verdict import UNCHECKED, Verdict

_log = logging.getLogger("blacklight")
# Every way in which scikit-learn, torch and transformers answer a batch.
_ANSWERING = frozenset(
    {
        "predict",
        "predict_proba",
        "predict_log_proba",
        "decision_function",
        "transform",
        "score_samples",
        "forward",
    }
)
# What may be read through the guard. Anything else could be a way around it.
_DESCRIPTIVE = frozenset(
    {"classes_", "n_features_in_", "feature_names_in_", "config", "device", "task", "training"}
)
_TORCH_SETTERS = frozenset({"eval", "train", "to", "cpu", "cuda"})


@dataclass(frozen=True)
class Result:
    """One query of a mixed batch. `output` is None when the query was refused."""

    output: Any
    verdict: Verdict


class GuardedModel:
    """What `guard` returns. It is called like the model, through the same methods."""

    def __init__(
        self, model: Any, detector: Detector, monitor: bool, on_flag: Callable[[Verdict], object] | None
    ) -> None:
        self._model = model
        self._detector = detector
        self._monitor = monitor
        self._on_flag = on_flag

    def __call__(self, batch: Any, /, **options: Any) -> Any:
        return self._answer(self._method(None), batch, **options)

    def each(self, batch: Any, /, *, method: str | None = None, **options: Any) -> list[Result]:
        """A result for every query of a mixed batch. The model sees only those that passed."""
        answer = self._method(method)
        batch = [batch] if self._is_single(batch) else _reusable(batch)
        verdicts = self._check(batch)
        passed = [
            position for position, verdict in enumerate(verdicts) if self._monitor or not verdict.flagged
        ]
        outputs = _split(answer(_select(batch, passed), **options), len(passed)) if passed else []
        answers = dict(zip(passed, outputs, strict=True))
        return [Result(answers.get(position), verdict) for position, verdict in enumerate(verdicts)]

    def __getattr__(self, name: str) -> Any:
        if name in _ANSWERING:
            return functools.partial(self._answer, getattr(self._model, name))
        if name in _DESCRIPTIVE:
            return getattr(self._model, name)
        if name in _TORCH_SETTERS and hasattr(self._model, "state_dict"):
            return functools.partial(self._set, getattr(self._model, name))
        raise AttributeError(f"a guarded model does not expose {name!r}: use the model itself for that")

    def _set(self, setter: Callable[..., Any], *arguments: Any, **options: Any) -> GuardedModel:
        setter(*arguments, **options)
        return self

    def _method(self, name: str | None) -> Any:
        if name is None:
            return self._model if callable(self._model) else self._model.predict
        return getattr(self._model, name)

    def _is_single(self, batch: Any) -> bool:
        """A transformers pipeline also takes one query without a list around it."""
        if not (hasattr(self._model, "preprocess") and hasattr(self._model, "postprocess")):
            return False
        return (
            isinstance(batch, str | bytes | Mapping)
            or hasattr(batch, "shape")
            or not isinstance(batch, Iterable)
        )

    def _answer(self, answer: Any, batch: Any, /, **options: Any) -> Any:
        single = self._is_single(batch)
        batch = batch if single else _reusable(batch)
        verdicts = self._check([batch] if single else batch)
        if not self._monitor and any(verdict.flagged for verdict in verdicts):
            raise QueryRejected(verdicts)
        return answer(batch, **options)

    def _check(self, batch: Any) -> list[Verdict]:
        # Iterating over a data frame would give its column names.
        rows = (
            batch.to_numpy()
            if hasattr(batch, "iloc")
            else batch.toarray()
            if hasattr(batch, "toarray")
            else batch
        )
        verdicts = self._watch(rows) if self._monitor else self._detector.check_batch(rows)
        if self._on_flag is not None:
            for verdict in verdicts:
                if verdict.flagged:
                    self._on_flag(verdict)
        return verdicts

    def _watch(self, rows: Any) -> list[Verdict]:
        """In a roll-out, a query that cannot be checked is reported and must not break the service."""
        try:
            return self._detector.check_batch(rows)
        except (InvalidQuery, StoreUnavailable) as error:
            queries = (
                list(rows) if isinstance(rows, Iterable) and not isinstance(rows, str | bytes) else [rows]
            )
            if isinstance(error, InvalidQuery) and len(queries) > 1:
                return [self._watch([query])[0] for query in queries]
            _log.warning("%d queries pass unchecked in monitor mode: %s", len(queries), error)
            return [UNCHECKED] * len(queries)


def guard(
    model: Any,
    detector: Detector,
    *,
    monitor: bool = False,
    on_flag: Callable[[Verdict], object] | None = None,
) -> GuardedModel:
    """Put a detector in front of a model that maps a batch to outputs.

    A batch that holds a flagged query raises QueryRejected and never reaches the model. `each` gives a
    result per query instead.

    Args:
        model: A callable, a scikit-learn estimator, a torch module or a transformers pipeline.
        monitor: Record and report, but refuse nothing: for a roll-out.
        on_flag: Called with the verdict of each flagged query.
    """
    if not callable(model) and not hasattr(model, "predict"):
        raise ConfigError(
            f"cannot guard a {type(model).__name__}: it is not callable and has no predict method"
        )
    if not hasattr(detector, "check_batch"):
        raise ConfigError(f"guard needs a Detector, not a {type(detector).__name__}")
    return GuardedModel(model, detector, monitor, on_flag)


def _reusable(batch: Any) -> Any:
    """The check would use up an iterator before the model saw it."""
    return list(batch) if isinstance(batch, Iterator) else batch


def _select(batch: Any, positions: list[int]) -> Any:
    if hasattr(batch, "iloc"):
        return batch.iloc[positions]
    if hasattr(batch, "shape"):
        return batch[positions]
    queries = list(batch)
    return [queries[position] for position in positions]


def _split(outputs: Any, count: int) -> list[Any]:
    """A model's answer, query by query."""
    if isinstance(outputs, Mapping):
        columns = {name: _split(column, count) for name, column in outputs.items()}
        return [{name: column[position] for name, column in columns.items()} for position in range(count)]
    if isinstance(outputs, tuple) and all(getattr(column, "shape", ())[:1] == (count,) for column in outputs):
        return list(zip(*outputs, strict=True))
    rows = list(outputs.to_numpy() if hasattr(outputs, "iloc") else outputs)
    if len(rows) != count:
        raise ConfigError(f"the model gave {len(rows)} outputs for {count} queries")
    return rows
