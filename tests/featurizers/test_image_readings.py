"""Where pipelines disagree on an image, near-duplicates in any reading are flagged and honest images pass."""

import io

import numpy as np
import pytest
from image_forms import DISGUISES, HONEST, faintly_changed, noise, paletted, with_frame
from image_support import GREY, RGB, animation, assert_same, digits, encoded, photographs
from PIL import Image

from blacklight import Detector, InvalidQuery, get_featurizer

MNIST = {"size": 28, "mode": "L"}


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("options", [MNIST, {}], ids=["preset", "any size"])
def test_near_duplicates_in_any_reading_are_flagged(disguise, options):
    rng, detector = np.random.default_rng(0), Detector(get_featurizer("image", **options), key=b"k")
    probes = [faintly_changed(digits()[0], rng) for _ in range(10)]
    verdicts = [detector.check(DISGUISES[disguise](probe, rng)) for probe in probes]
    assert [verdict.flagged for verdict in verdicts] == [False] + [True] * 9


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP"])
def test_a_new_orientation_buys_no_fresh_history(kind):
    detector = Detector("image")
    detector.check(RGB)
    for orientation in range(2, 9):
        exif = Image.Exif()
        exif[0x0112] = orientation
        assert detector.check(encoded(RGB, kind, exif=exif, lossless=True)).flagged


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_retry_is_answered_whatever_its_readings(disguise):
    query = DISGUISES[disguise](digits()[0], np.random.default_rng(0))
    verdicts = Detector("image").check_batch([query, query])
    assert [(verdict.flagged, verdict.reason) for verdict in verdicts] == [(False, None), (False, "repeat")]


@pytest.mark.parametrize("form", HONEST)
@pytest.mark.parametrize("options", [{"size": 32, "mode": "RGB"}, {}], ids=["preset", "any size"])
def test_different_honest_images_pass_in_every_form(form, options):
    detector = Detector(get_featurizer("image", **options), window=20, key=b"k")
    assert not any(verdict.flagged for verdict in detector.check_batch(map(HONEST[form], photographs())))


def test_the_hardened_profile_passes_round_portraits_and_sees_through_alpha():
    rng, detector = np.random.default_rng(0), Detector.from_preset("cifar10", profile="hardened", key=b"k")
    assert not any(
        v.flagged for v in detector.check_batch(map(HONEST["a round portrait"], photographs()[1:]))
    )
    noisy = (photographs()[0][..., 1] + rng.normal(0, 12, (40, 48, 48))).clip(0, 255).astype(np.uint8)
    verdicts = detector.check_batch([DISGUISES["the same on white"](probe, rng) for probe in noisy])
    assert all(verdict.flagged for verdict in verdicts[20:])
    assert {verdict.reason for verdict in verdicts[20:]} & {"near", "crowd"}


def test_a_grey_gif_may_go_on_with_a_palette():
    every_level = np.arange(256, dtype=np.uint8).reshape(16, 16)
    data = animation([every_level, every_level // 2 * 2, every_level.T // 3], "GIF")
    image = Image.open(io.BytesIO(data))
    image.seek(1)
    image.load()
    assert (image.mode, image.palette) == ("P", None)
    assert_same(every_level, data)


def test_a_ragged_white_shape_is_no_field_of_view():
    rng, detector = np.random.default_rng(0), Detector("image", key=b"k")
    letter = np.kron(
        [[0, 1, 1, 1, 0], [0, 1, 0, 0, 0], [0, 1, 1, 1, 0], [0, 1, 0, 0, 0]], np.full((8, 8), 255)
    )
    assert detector.check_batch([DISGUISES["whites above 255"](letter, rng) for _ in range(2)])[1].flagged


def readings(query, **options):
    featurizer = get_featurizer("image", **options)
    decoded = featurizer.decode(query)
    return [featurizer.featurize(reading) for reading in (decoded, *featurizer.other_readings(decoded))]


@pytest.mark.parametrize(
    "query", [RGB, RGB / 255, encoded(RGB, "JPEG"), encoded(Image.fromarray(RGB).convert("RGBA"))], ids=type
)
def test_an_image_on_which_all_agree_has_one_reading(query):
    assert len(readings(query)) == 1


def test_the_worst_file_stays_within_the_detectors_limit():
    rng, exif = np.random.default_rng(0), Image.Exif()
    exif[0x0112] = 6
    first, *rest = (paletted(noise(GREY, rng), np.random.default_rng(1)) for _ in range(9))
    data = encoded(first, save_all=True, append_images=rest, exif=exif, transparency=bytes(range(256)))
    assert len(readings(data)) == 15


def opened(data):
    return Image.open(io.BytesIO(data))


def on_grey(data):
    image = opened(data).convert("RGBA")
    return Image.alpha_composite(Image.new("RGBA", image.size, (90, 90, 90)), image).convert("L")


def turned_png(values, rng):
    exif = Image.Exif()
    exif[0x0112] = 6
    return encoded(values, exif=exif)


PINS = [
    ({"palette": "indices"}, DISGUISES["a new palette"], opened),
    ({"palette": "colours"}, DISGUISES["a new palette"], lambda data: opened(data).convert("L")),
    ({"cast": "clip"}, DISGUISES["whites above 255"], lambda data: opened(data).convert("L")),
    ({"cast": "wrap"}, DISGUISES["new high bytes"], lambda array: array.astype(np.uint8)),
    (
        {"cast": "wrap"},
        lambda values, rng: values - 256 * noise(values, rng).astype(int),
        lambda array: array.astype(np.uint8),
    ),
    ({"cast": "wrap"}, DISGUISES["floats that wrap"], lambda array: (array * 255).astype(int) % 256),
    ({"cast": "scale"}, DISGUISES["new high bytes"], lambda array: np.rint(array / 257)),
    ({"background": "drop"}, DISGUISES["new alpha"], lambda data: opened(data).convert("L")),
    ({"background": (90, 90, 90)}, DISGUISES["new alpha"], on_grey),
    ({"orientation": "stored"}, turned_png, opened),
    ({"orientation": "exif"}, turned_png, lambda data: np.rot90(opened(data), -1)),
    ({"frames": "first"}, with_frame(0, "PNG"), opened),
]


@pytest.mark.parametrize(("pin", "disguise", "pipeline"), PINS, ids=[str(pin) for pin, _, _ in PINS])
def test_a_pinned_step_leaves_the_one_reading_that_the_model_sees(pin, disguise, pipeline):
    query = disguise(digits()[0], np.random.default_rng(0))
    (reading,) = readings(query, **MNIST, **pin)
    assert np.array_equal(reading[..., 0], np.asarray(pipeline(query)))


def centre(array, height, width):
    top, left = round((array.shape[0] - height) / 2), round((array.shape[1] - width) / 2)
    return array[top : top + height, left : left + width]


def picture(height, width):
    return np.random.default_rng(0).integers(0, 256, (height, width, 3), dtype=np.uint8)


@pytest.mark.parametrize("resample", ["bilinear", "bicubic", "lanczos", "box", "nearest"])
@pytest.mark.parametrize(
    ("source", "resized"), [((90, 150), (36, 60)), ((1500, 800), (67, 36)), ((20, 30), (36, 54))]
)
def test_resize_and_centre_crop_are_pillows(resample, source, resized):
    image = picture(*source)
    expected = centre(
        np.asarray(Image.fromarray(image).resize(resized[::-1], Image.Resampling[resample.upper()])), 32, 30
    )
    for resize in (36, resized):
        (reading,) = readings(image, size=(32, 30), resize=resize, resample=resample)
        assert np.abs(reading.astype(int) - expected).max() <= 1


@pytest.mark.parametrize(("resample", "mode"), [("opencv-linear", "bilinear"), ("opencv-nearest", "nearest")])
@pytest.mark.parametrize("source", [(90, 150), (20, 31)])
def test_resizing_without_smoothing_is_that_of_torch(resample, mode, source):
    import torch

    image = picture(*source)
    tensor = torch.tensor(image).permute(2, 0, 1)[None].double()
    expected = torch.nn.functional.interpolate(tensor, (40, 48), mode=mode)[0].permute(1, 2, 0).numpy()
    (reading,) = readings(image, size=32, resize=(40, 48), resample=resample)
    assert np.abs(reading - centre(expected, 32, 32)).max() < 0.51


def test_what_a_crop_cuts_off_buys_no_fresh_history():
    framed = picture(120, 168)
    framed[40:80, 56:112] = RGB
    assert_same(RGB, framed, size=(40, 56), mode="RGB", resize=False)
    assert_same(np.pad(RGB, ((2, 2), (1, 2), (0, 0))), RGB, size=(44, 59), resize=False)
    with pytest.raises(InvalidQuery, match="thin"):
        readings(np.zeros((1, 50_000)), size=224, resize=256)


def test_large_images_keep_their_other_readings_small():
    image = np.asarray(Image.fromarray(np.dstack([RGB, GREY])).resize((2500, 2000), Image.Resampling.NEAREST))
    main, *others = readings(image)
    assert main.shape == (2000, 2500, 3)
    assert [other.shape for other in others] == [(1789, 2237, 3)] * 3
