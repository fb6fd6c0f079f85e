"""The paper's four image tasks. `benchmarks/radii.py` finds the hardened profile's radii."""

from blacklight import Parameters, Preset
from blacklight.parameters import crowd_table

# Found on CIFAR-10, and used for all colour photographs.
PHOTOGRAPHS = crowd_table((0.079, 0.133, 0.272, 0.338, 0.374), (0.1, 0.192, 0.28, 0.346, 0.381))
_DIGITS = crowd_table((0.034, 0.045, 0.061, 0.079, 0.116), (0.081, 0.096, 0.102, 0.133, 0.176))
_SIGNS = crowd_table((0.075, 0.088, 0.124, 0.147, 0.231), (0.069, 0.083, 0.133, 0.159, 0.249))

MNIST = Preset("image", {"size": (28, 28), "mode": "L"}, Parameters(window=50, crowds=_DIGITS))
GTSRB = Preset("image", {"size": (48, 48), "mode": "RGB"}, Parameters(window=20, crowds=_SIGNS))
CIFAR10 = Preset("image", {"size": (32, 32), "mode": "RGB"}, Parameters(window=20, crowds=PHOTOGRAPHS))
IMAGENET = Preset("image", {"size": (224, 224), "mode": "RGB"}, Parameters(window=50, crowds=PHOTOGRAPHS))
