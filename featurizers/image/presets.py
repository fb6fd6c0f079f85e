"""The paper's four image tasks. `benchmarks/radii.py` finds the hardened profile's radii."""

from blacklight import Parameters, Preset, crowd_table

# Found on CIFAR-10, and used for all colour photographs.
PHOTOGRAPHS = crowd_table(
    (0.079, 0.133, 0.272, 0.323, 0.374), (0.1, 0.125, 0.28, 0.346, 0.381), (0.233, 0.354, 0.338, 0.405, 0.409)
)
_DIGITS = crowd_table(
    (0.02, 0.04, 0.043, 0.075, 0.112),
    (0.061, 0.088, 0.092, 0.129, 0.178),
    (0.186, 0.237, 0.233, 0.311, 0.372),
)
_SIGNS = crowd_table(
    (0.067, 0.081, 0.122, 0.145, 0.229),
    (0.069, 0.083, 0.131, 0.155, 0.247),
    (0.125, 0.149, 0.209, 0.249, 0.315),
)

MNIST = Preset("image", {"size": (28, 28), "mode": "L"}, Parameters(window=50, crowds=_DIGITS))
GTSRB = Preset("image", {"size": (48, 48), "mode": "RGB"}, Parameters(window=20, crowds=_SIGNS))
CIFAR10 = Preset("image", {"size": (32, 32), "mode": "RGB"}, Parameters(window=20, crowds=PHOTOGRAPHS))
IMAGENET = Preset("image", {"size": (224, 224), "mode": "RGB"}, Parameters(window=50, crowds=PHOTOGRAPHS))
