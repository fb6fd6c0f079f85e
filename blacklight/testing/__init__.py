"""Conformance checks for featurizers and stores, to be called from a plug-in's own tests."""

from .featurizers import check_featurizer
from .stores import check_store

__all__ = ["check_featurizer", "check_store"]
