import numpy as np
import pytest
from PIL import Image

from blacklight import ConfigError, Crowd, Detector, Featurizer, InvalidQuery, Parameters, get_featurizer
from blacklight.rules.crowds import RECENT
from blacklight_domains.image.data import load_dataset
from blacklight_domains.text.reviews import training_reviews


class Vectors(Featurizer):
    """Its fingerprint changes with any noise, so only the coarse view can match."""

    parameters = Parameters(window=4, hashes=8, threshold=7)

    def featurize(self, query):
        return np.frombuffer(np.float32(query).tobytes(), np.uint8)

    def coarse(self, query):
        return query


def hardened(*crowds, **overrides):
    return Detector(Vectors(), profile="hardened", crowds=crowds, key=b"k", **overrides)


def around(centre, spread, count, rng):
    """Any two have a cosine near 1 / (1 + spread ** 2)."""
    return centre + spread * rng.normal(size=(count, centre.size))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def reasons(detector, queries):
    return [verdict.reason for verdict in detector.check_batch(queries)]


def test_the_reason_names_the_rule(rng):
    detector, centre = hardened(Crowd(count=1, radius=0.1), Crowd(count=4, radius=0.35)), rng.normal(size=300)
    far = around(centre, 0.7, 6, rng)
    assert reasons(detector, far) == [None] * 4 + ["crowd"] * 2
    verdict = detector.check(around(far[2], 0.05, 1, rng)[0])
    assert (verdict.flagged, verdict.reason, verdict.match_id) == (True, "near", 3)
    assert reasons(detector, rng.normal(size=(200, 300))) == [None] * 200


@pytest.mark.parametrize("repeats", ["allow", "flag"])
def test_exact_repeats_neither_build_a_crowd_nor_clear_one(rng, repeats):
    detector = hardened(Crowd(count=2, radius=0.35, recent=True), repeats=repeats)
    first, second, third = around(rng.normal(size=300), 0.7, 3, rng)
    detector.check_batch([first] * (RECENT + 1))
    assert reasons(detector, [second, third]) == [None, "crowd"]


def test_dilution_escapes_only_the_recent_rules(rng):
    detector = hardened(Crowd(count=1, radius=0.1), Crowd(count=1, radius=0.35, recent=True))
    first, second = around(rng.normal(size=300), 0.7, 2, rng)
    detector.check_batch([first, *rng.normal(size=(RECENT, 300))])
    assert reasons(detector, [second, around(first, 0.05, 1, rng)[0]]) == [None, "near"]
    assert hardened(Crowd(count=1, radius=0.35, recent=True)).check_batch([first, second])[1].flagged


def test_empty_views_match_nothing_and_bad_ones_are_refused(rng):
    detector = hardened(Crowd(count=1, radius=0.1))
    assert reasons(detector, [np.zeros(5), np.zeros(9)]) == [None, None]
    with pytest.raises(InvalidQuery, match="NaN"):
        detector.check([1.0, np.nan])
    with pytest.raises(ConfigError, match="2 coarse views"):
        hardened(Crowd(count=1, radius=0.1, view=1)).check([1.0])


def test_hardened_needs_a_view_and_radii():
    class Plain(Featurizer):
        def featurize(self, query):
            return query

    with pytest.raises(ConfigError, match="Plain has none"):
        Detector(Plain(), profile="hardened")
    with pytest.raises(ConfigError, match="calibrate"):
        hardened()
    with pytest.raises(ConfigError, match="radius"):
        Crowd(count=1, radius=0.5)


@pytest.mark.parametrize("shape", [(32, 32, 3), (75, 45, 3), (40, 64, 1)])
def test_image_views_are_flattened_cosine_amplitudes(rng, shape):
    from scipy.fft import dctn

    image = rng.integers(0, 256, shape, dtype=np.uint8)
    spectrum = dctn(image.mean(axis=2) * 3**0.5)[:32, :32].ravel() / (4 * shape[0] * shape[1])
    ordered = spectrum[np.argsort(np.hypot(*np.mgrid[:32, :32]).ravel(), kind="stable")[1:]]
    expected = ordered / (abs(ordered) + 0.02) ** 0.75
    _, middle, fine = get_featurizer("image").coarse(image)
    used = np.count_nonzero(middle)
    assert np.allclose([*middle[:used], *fine], expected[: used + 512], atol=1e-3)


def test_hardened_flags_all_that_standard_does_and_the_disguises_too(rng, data_dir):
    photos = load_dataset("cifar10", "test", data_dir).images[:300] / 255
    disguises = [
        lambda image: image + rng.normal(0, 0.001, image.shape),
        lambda image: image + rng.normal(0, 0.05, image.shape),
        lambda image: image + 0.15 * rng.normal(size=(4, 4, 3)).repeat(8, 0).repeat(8, 1),
        lambda image: image * rng.uniform(0.6, 1) + rng.uniform(0, 0.2),
        lambda image: np.asarray(
            Image.fromarray(np.uint8(image * 255)).rotate(
                rng.uniform(-8, 8), translate=tuple(rng.integers(-1, 2, 2))
            )
        ),
    ]
    queries = [*photos, *(disguise(photos[n]) for n, disguise in enumerate(disguises) for _ in range(60))]
    queries = [query.clip(0, 1) if query.dtype == float else query for query in queries]
    standard, strict = (
        Detector.from_preset("cifar10", key=b"k", profile=p).check_batch(queries)
        for p in ("standard", "hardened")
    )
    assert all(ours == theirs for ours, theirs in zip(standard, strict, strict=True) if ours.flagged)
    plain, hard = (np.array([v.flagged for v in verdicts]) for verdicts in (standard, strict))
    assert hard[:300].sum() <= 1
    caught = hard[300:].reshape(5, 60).mean(axis=1)
    assert caught[:4].min() > 0.95
    # Turned copies are as far apart as the frames of an honest road sign, so it takes a crowd of them.
    assert caught[4] > 0.5
    assert plain[360:480].mean() < 0.05


def test_hardened_text_flags_shuffles_and_rewrites(rng):
    texts = [review.text for review in training_reviews()[:200]]
    words = max(texts, key=len).split()
    rewritten = [
        f"other{rng.integers(10**6)}" if len(word) > 3 and n % 4 else word for n, word in enumerate(words)
    ]
    for query in (" ".join(rng.permutation(words)), " ".join(rewritten)):
        for profile, reason in (("standard", None), ("hardened", "near")):
            assert (
                reasons(Detector("text", profile=profile, key=b"k", words=()), [*texts, query])[-1] == reason
            )


def test_every_statistic_of_the_appearance_varies_and_exposure_hardly_moves_it(rng):
    featurizer = get_featurizer("image")
    images = rng.integers(0, 128, (100, 4, 4, 3), dtype=np.uint8).repeat(8, 1).repeat(8, 2)
    images += rng.integers(0, 128, (100, 1, 1, 3), dtype=np.uint8)
    plain, dark = (np.array([featurizer.views(image // by)[1] for image in images]) for by in (1, 2))
    assert np.abs(plain).max() < 1000
    assert plain.std(axis=0).min() > 1e-3
    assert np.median(np.abs(plain - dark) / plain.std(axis=0)) < 0.2


def test_mere_noise_is_no_crowd_but_an_image_that_is_drowned_in_noise_is(rng):
    detector = Detector.from_preset("cifar10", profile="hardened", key=b"k")
    assert not any(reasons(detector, rng.integers(0, 256, (500, 32, 32, 3), dtype=np.uint8)))
    image = np.linspace(0.2, 0.6, 32)[:, None, None]
    assert reasons(detector, (image + rng.normal(0, 1, (300, 32, 32, 3))).clip(0, 1))[100:].count(None) < 20


def test_an_enlarged_image_is_near_its_original(rng):
    image = rng.integers(0, 256, (40, 50, 3), dtype=np.uint8)
    enlarged = image.repeat(3, axis=0).repeat(100, axis=1)
    assert reasons(Detector("image", profile="hardened", key=b"k"), [image, enlarged]) == [None, "near"]
