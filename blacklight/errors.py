"""The exceptions that Blacklight raises."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .verdict import Verdict


class BlacklightError(Exception):
    """Base class of every error below."""


class InvalidQuery(BlacklightError, ValueError):
    """A query could not be read. Nothing was recorded."""


class ConfigError(BlacklightError, ValueError):
    """An option, a configuration file or a stored history cannot be used as given."""


class StoreUnavailable(BlacklightError):
    """The history did not answer in time, so the query was not checked."""


class QueryRejected(BlacklightError):
    """A guarded model refused a batch that held a flagged query.

    The message is safe to show to a client. `verdicts`, one per query of the batch, is for the operator.
    """

    def __init__(self, verdicts: Sequence[Verdict] = ()) -> None:
        super().__init__("query rejected")
        self.verdicts = tuple(verdicts)
