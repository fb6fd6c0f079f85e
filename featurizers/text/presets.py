"""The paper's text task. `benchmarks/radii.py` finds the hardened profile's radii."""

from blacklight import Parameters, Preset, crowd_table

_WORDS = ((0.284, 0.334, 0.311, 0.372, 0.387), (0.309, 0.37, 0.336, 0.401, 0.409))
_MEANING = (0.247, 0.292, 0.266, 0.319, 0.333)

IMDB = Preset("text", {}, Parameters(window=3, hashes=30, threshold=10, crowds=crowd_table(*_WORDS)))
# Word vectors add a third view.
CROWDS_WITH_VECTORS = crowd_table(*_WORDS, _MEANING)
