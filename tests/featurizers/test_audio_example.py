"""The example plug-in's coarse view. tests/core/test_plugins.py installs the plug-in."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from blacklight import Detector, guard
from blacklight.testing import check_featurizer

SOURCE = Path(__file__).parents[2] / "docs/examples/audio_plugin/blacklight_audio.py"
AUDIO = runpy.run_path(str(SOURCE))["AudioFeaturizer"]()


def melodies(count):
    rng = np.random.default_rng(0)
    pitches = np.repeat(220 * 2 ** (rng.integers(0, 36, (count, 8)) / 12), 1000, axis=1)
    return 0.3 * np.sin(2 * np.pi * pitches.cumsum(axis=1) / 8000)


@pytest.mark.parametrize(("profile", "least", "most"), [("standard", 0, 5), ("hardened", 90, 100)])
def test_only_the_coarse_view_sees_through_noise_and_shifts(profile, least, most):
    clips, rng = melodies(300), np.random.default_rng(1)
    detector = Detector(AUDIO, profile=profile, key="k")
    assert not any(verdict.flagged for verdict in detector.check_batch(clips))
    probes = [np.roll(clips[0], rng.integers(50)) + rng.normal(0, 0.03, 8000) for _ in range(100)]
    assert least <= sum(verdict.flagged for verdict in detector.check_batch(probes)) <= most


def test_short_and_silent_clips_have_a_view():
    check_featurizer(AUDIO, [*melodies(2), melodies(3)[2, :40], np.zeros(500)], invalid=[[]])


def test_a_guard_takes_one_clip():
    detector = Detector(AUDIO)
    assert guard(len, detector)(melodies(1)[0]) == 8000
    assert len(detector) == 1
