"""Rows of a table."""

from .featurizer import TabularFeaturizer

__all__ = ["TabularFeaturizer"]
