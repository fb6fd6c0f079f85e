"""Text, as a row of word vectors."""

from .featurizer import TextFeaturizer

__all__ = ["TextFeaturizer"]
