import numpy as np
import pytest
from scipy.stats import hypergeom

from blacklight import ConfigError, Detector, Featurizer
from blacklight.analysis import flag_probability, flag_probability_bound


@pytest.mark.parametrize("differing", [0, 1, 500, 1500, 2638, 3053])
def test_bound_is_the_hypergeometric_tail(differing):
    bound = flag_probability_bound(differing, windows=3053, hashes=50, threshold=25)
    assert bound == pytest.approx(hypergeom.sf(25, 3053, 3053 - differing, 50), rel=1e-9, abs=0)
    assert flag_probability(differing, windows=3053, hashes=50, threshold=25) <= bound * (1 + 1e-9)


@pytest.mark.parametrize(
    ("threshold", "scale", "middle", "power", "shift"),
    [(25, 1.011, 1494.85, 11.77, 0.013), (40, 1.006, 584.51, 5.97, 0.009)],
)
def test_bound_follows_the_papers_fitted_curves(threshold, scale, middle, power, shift):
    differing = np.arange(0, 3053, 10)
    bound = np.array(
        [flag_probability_bound(int(d), windows=3053, hashes=50, threshold=threshold) for d in differing]
    )
    fitted = scale / (1 + (differing / middle) ** power) - shift
    assert np.abs(bound - fitted).max() < 0.04
    assert 1 - np.sum((bound - fitted) ** 2) / np.sum((bound - bound.mean()) ** 2) > 0.999


@pytest.mark.parametrize("differing", [0, 3, 60, 90, 120, 195])
def test_exact_chance_agrees_with_simulation(differing):
    ranks = np.random.default_rng(0).random((4000, 200 + differing))
    first, second = ranks[:, :200], ranks[:, differing:]
    cutoff = np.maximum(np.sort(first)[:, -20], np.sort(second)[:, -20])
    simulated = np.mean((ranks[:, differing:200] >= cutoff[:, None]).sum(axis=1) > 10)
    assert flag_probability(differing, windows=200, hashes=20, threshold=10) == pytest.approx(
        simulated, abs=0.025
    )


class Values(Featurizer):
    def featurize(self, query):
        return query


@pytest.mark.parametrize("differing", [1200, 1400, 1600])
def test_the_real_detector_follows_the_analysis(differing):
    rng = np.random.default_rng(differing)
    flags = []
    for key in range(8):
        detector = Detector(Values(), window=20, hashes=50, threshold=25, key=str(key))
        for _ in range(50):
            first = rng.integers(0, 256, 3072, dtype=np.uint8)
            # The key fixes which places rank high, so the stretch that changes has to move about.
            start = rng.integers(19, 3072 - differing)
            second = first.copy()
            second[start : start + differing - 19] += 128
            flags.append(detector.check_batch([first, second])[1].flagged)
    model = {"windows": 3053, "hashes": 50, "threshold": 25}
    assert np.mean(flags) == pytest.approx(flag_probability(differing, **model), abs=0.07)
    assert np.mean(flags) < flag_probability_bound(differing, **model)


@pytest.mark.parametrize("function", [flag_probability, flag_probability_bound])
def test_impossible_arguments_are_named(function):
    with pytest.raises(ConfigError, match="differing"):
        function(101, windows=100, hashes=10, threshold=5)
    with pytest.raises(ConfigError, match="threshold"):
        function(1, windows=100, hashes=10, threshold=10)
