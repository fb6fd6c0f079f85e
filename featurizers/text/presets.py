"""The paper's text task."""

from blacklight import Preset

from .featurizer import TextFeaturizer

IMDB = Preset("text", {}, TextFeaturizer.parameters)
