"""The paper's four image tasks. `benchmarks/references.py` makes the hardened profile's references."""

from pathlib import Path

from blacklight import Parameters, Preset, Reference

_REFERENCES = Path(__file__).with_name("references")
# Made from CIFAR-10, and used for all colour photographs.
PHOTOGRAPHS = Reference.load(_REFERENCES / "photographs.json")
_DIGITS, _SIGNS = Reference.load(_REFERENCES / "digits.json"), Reference.load(_REFERENCES / "signs.json")

MNIST = Preset("image", {"size": (28, 28), "mode": "L"}, Parameters(window=50, reference=_DIGITS))
GTSRB = Preset("image", {"size": (48, 48), "mode": "RGB"}, Parameters(window=20, reference=_SIGNS))
CIFAR10 = Preset("image", {"size": (32, 32), "mode": "RGB"}, Parameters(window=20, reference=PHOTOGRAPHS))
IMAGENET = Preset("image", {"size": (224, 224), "mode": "RGB"}, Parameters(window=50, reference=PHOTOGRAPHS))
