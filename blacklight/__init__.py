"""Blacklight protects a deployed classifier from query-based black-box attacks."""

from .errors import BlacklightError, ConfigError, InvalidQuery, QueryRejected, StoreUnavailable
from .verdict import Verdict

__all__ = ["BlacklightError", "ConfigError", "InvalidQuery", "QueryRejected", "StoreUnavailable", "Verdict"]
