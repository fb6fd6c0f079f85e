"""The paper's four image tasks."""

from blacklight import Parameters, Preset

MNIST = Preset("image", {"size": (28, 28), "mode": "L"}, Parameters(window=50))
GTSRB = Preset("image", {"size": (48, 48), "mode": "RGB"}, Parameters(window=20))
CIFAR10 = Preset("image", {"size": (32, 32), "mode": "RGB"}, Parameters(window=20))
IMAGENET = Preset("image", {"size": (224, 224), "mode": "RGB"}, Parameters(window=50))
