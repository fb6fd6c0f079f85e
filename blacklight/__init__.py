"""Blacklight protects a deployed classifier from query-based black-box attacks."""

from ._extras import require as require_extra
from .activations import embed_from
from .detector import Detector
from .errors import BlacklightError, ConfigError, InvalidQuery, QueryRejected, StoreUnavailable
from .featurizer import Featurizer
from .guarding import guard
from .parameters import Crowd, Parameters, Preset, WordMatch, crowd_table
from .reference import Reference
from .registry import get_featurizer, register_featurizer
from .stores import register_store
from .verdict import Status, Verdict

__version__ = "0.1.0"

__all__ = [
    "BlacklightError",
    "ConfigError",
    "Crowd",
    "Detector",
    "Featurizer",
    "InvalidQuery",
    "Parameters",
    "Preset",
    "QueryRejected",
    "Reference",
    "Status",
    "StoreUnavailable",
    "Verdict",
    "WordMatch",
    "crowd_table",
    "embed_from",
    "get_featurizer",
    "guard",
    "register_featurizer",
    "register_store",
    "require_extra",
]
