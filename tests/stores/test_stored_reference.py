"""A configuration with a reference, and a snapshot with its views and an attack, as they were first written.

`python tests/stores/test_stored_reference.py` writes the fixtures if they are missing. Never replace one.
"""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from store_support import picture

from blacklight import Detector

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
CONFIG, SNAPSHOT = FIXTURES / "detector-reference-v1.toml", FIXTURES / "history-reference-v2.snapshot"
KEY = "the key of the stored fixtures"


def blocks(name, shift=0):
    return np.kron(picture(name)[:4, :4] // 2 + 20 + shift, np.ones((8, 8, 1), np.uint8))


def embed(queries):
    return np.stack(queries)[:, ::8, ::8].astype(float)


@pytest.mark.parametrize("view", [0, "appearance", "embed"])
def test_each_view_still_matches_and_the_attack_keeps_its_name(view):
    reference = Detector.from_config(CONFIG, embed=embed).parameters.reference
    alone = dataclasses.replace(reference, bounds=[bound for bound in reference.bounds if bound.view == view])
    detector = Detector.from_config(
        CONFIG, key=KEY, reference=alone, threshold=49, embed=embed if view == "embed" else None
    )
    detector.load(SNAPSHOT)
    verdict = detector.check(blocks(3, shift=2))
    assert (verdict.reason, verdict.match_id, verdict.attack_id, verdict.attack_size) == ("near", 4, 11, 2)
    assert not detector.check(blocks("another")).flagged


if __name__ == "__main__" and not CONFIG.exists():
    sample = [blocks(("sample", number)) for number in range(1500)]
    options = {
        "profile": "hardened",
        "embed": embed,
        "ttl": None,
        "key": KEY,
        "size": (32, 32),
        "mode": "RGB",
    }
    fitted = Detector.from_sample("image", sample, target_fpr=0.01, **options)
    fitted.check_batch([*map(blocks, range(10)), blocks(3, shift=1)])
    fitted.save_config(CONFIG)
    fitted.save(SNAPSHOT)
