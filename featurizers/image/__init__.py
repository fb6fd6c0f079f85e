"""Images, as flattened pixels."""

from .featurizer import ImageFeaturizer

__all__ = ["ImageFeaturizer"]
