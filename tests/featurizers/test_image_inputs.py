import importlib.util
import io
import os
import struct

import numpy as np
import pytest
from image_support import GREY, PALETTE, RGB, assert_same, declaring, digits, encoded
from PIL import Image, ImageDraw, ImageFile

from blacklight import ConfigError, Detector, InvalidQuery, get_featurizer


def tensor(dtype="float32"):
    import torch

    return torch.tensor(RGB / 255, dtype=getattr(torch, dtype)).permute(2, 0, 1).requires_grad_()


FORMS = {
    "pil": lambda: Image.fromarray(RGB),
    "float64": lambda: RGB / 255,
    "float16": lambda: (RGB / 255).astype(np.float16),
    "big-endian": lambda: (RGB / 255).astype(">f4"),
    "int64": lambda: RGB.astype(np.int64),
    "uint16": lambda: RGB.astype(np.uint16) * 257,
    "lists": RGB.tolist,
    "tensor": tensor,
    "half tensor": lambda: tensor("float16"),
    "chw": lambda: RGB.transpose(2, 0, 1).copy(),
    "batch of one": lambda: RGB[None],
    "fortran": lambda: np.asfortranarray(RGB),
    "fortran float": lambda: np.asfortranarray(RGB / 255),
    "strided": lambda: np.repeat(RGB, 2, axis=1)[:, ::2],
    "png": lambda: encoded(RGB),
    "bmp": lambda: bytearray(encoded(RGB, "BMP")),
    "tiff": lambda: encoded(RGB, "TIFF"),
    "webp": lambda: encoded(RGB, "WEBP", lossless=True),
    "stream": lambda: io.BytesIO(encoded(RGB)),
    "opaque alpha": lambda: encoded(Image.fromarray(RGB).convert("RGBA")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"size": (40, 56), "mode": "RGB"}, {"size": 24, "mode": "L"}])
def test_every_form_of_an_image_is_the_same(form, options):
    assert_same(RGB, FORMS[form](), **options)


@pytest.mark.parametrize("form", FORMS)
def test_a_retry_in_any_form_is_answered(form):
    verdicts = Detector("image", profile="hardened").check_batch([FORMS[form](), FORMS[form]()])
    assert (verdicts[1].flagged, verdicts[1].reason) == (False, "repeat")


def test_a_path_is_read_and_a_str_never_is(tmp_path):
    path = tmp_path / "a.png"
    path.write_bytes(encoded(RGB))
    assert_same(RGB, path)
    for query in (str(path), path.as_uri()):
        with pytest.raises(InvalidQuery, match="never opened"):
            Detector("image").check(query)
    with pytest.raises(InvalidQuery, match="no file"):
        Detector("image").check(tmp_path)


@pytest.mark.parametrize("mode", ["auto", "RGB", "L"])
def test_grey_and_palette_forms_are_the_same(mode):
    for form in (encoded(np.dstack([GREY] * 3)), GREY[None], encoded(GREY.astype(np.uint16) * 257)):
        assert_same(GREY, form, mode=mode)
    assert_same(GREY > 127, encoded(Image.fromarray(GREY > 127)), mode=mode)
    assert_same(np.asarray(PALETTE.convert("RGB")), encoded(PALETTE), mode=mode)


def test_faint_colour_does_not_make_a_grey_image_new():
    probe = GREY[:, :, None] / 255 + np.random.default_rng(1).normal(0, 0.001, RGB.shape)
    assert Detector("image").check_batch([GREY, probe])[1].flagged


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
def test_exif_orientation_is_applied(kind):
    exif = Image.Exif()
    exif[0x0112] = 6
    data = encoded(np.rot90(RGB), kind, exif=exif)
    assert_same(RGB, data)
    assert_same(RGB, Image.open(io.BytesIO(data)))


def test_cmyk_and_animations_are_read_as_pillow_shows_them():
    cmyk = encoded(Image.fromarray(RGB).convert("CMYK"), "JPEG")
    assert_same(np.asarray(Image.open(io.BytesIO(cmyk)).convert("RGB")), cmyk)
    animation = encoded(PALETTE, "GIF", save_all=True, append_images=[PALETTE.rotate(90)])
    assert_same(PALETTE, animation)


@pytest.mark.parametrize("shape", [(1, 1), (1, 1, 3), (1, 30_000, 3), (5000, 2)])
@pytest.mark.parametrize("profile", ["standard", "hardened"])
def test_extreme_shapes_are_read(shape, profile):
    image = np.random.default_rng(0).integers(0, 100, shape, dtype=np.uint8)
    verdicts = Detector("image", profile=profile).check_batch([image, 255 - image, encoded(image)])
    assert [verdict.flagged for verdict in verdicts] == [False, False, True]


def test_what_the_model_does_not_see_buys_no_fresh_history():
    assert_same(RGB, encoded(np.dstack([RGB, GREY.T.reshape(GREY.shape)])))
    hidden = np.broadcast_to(np.arange(56) % 4 > 0, GREY.shape)
    alpha = np.where(hidden, 0, 255).astype(np.uint8)
    first, second = (
        encoded(np.dstack([np.where(hidden[..., None], rest, RGB), alpha])) for rest in (RGB, ~RGB)
    )
    assert_same(first, second, background=(255, 255, 255))


def test_resizing_to_the_models_size_removes_what_it_would_not_see():
    assert_same(Image.fromarray(RGB).resize((28, 20), Image.Resampling.BILINEAR), RGB, size=(20, 28))


def page(rng, paper):
    image = Image.new("RGB", (400, 500), paper)
    for line in range(4):
        text = "".join(rng.choice(list("etaoin shrdlu"), 50))
        ImageDraw.Draw(image).text((20, 30 + 20 * line), text, fill="black")
    return image


@pytest.mark.parametrize("key", [b"a", b"b", b"c"])
def test_different_scans_and_codes_are_not_flagged(key):
    rng = np.random.default_rng(0)
    codes = [
        np.pad(np.kron(rng.random((21, 21)) < 0.5, np.ones((4, 4))), 16, constant_values=1) for _ in range(60)
    ]
    scans = [page(rng, "white").convert("1", dither=Image.Dither.NONE) for _ in range(30)]
    coloured = [page(rng, (230, 200, 120)) for _ in range(30)]
    flat = [np.zeros((32, 32)), np.ones((32, 32))]
    detector = Detector("image", key=key)
    assert not any(verdict.flagged for verdict in detector.check_batch([*codes, *scans, *coloured, *flat]))
    assert detector.check(np.asarray(scans[0]) + rng.normal(0, 0.001, (500, 400))).flagged


def test_different_black_and_white_digits_are_not_flagged():
    inked = digits() > 127
    flagged = [v.flagged for key in range(5) for v in Detector("image", key=b"%d" % key).check_batch(inked)]
    assert np.mean(flagged) <= 0.005


def test_floats_slightly_outside_bounds_are_clipped():
    probe = (GREY > 127) + np.random.default_rng(0).normal(0, 0.05, GREY.shape)
    assert_same(probe.clip(0, 1), probe)


def test_other_scales_are_read_with_their_bounds():
    assert_same(RGB, RGB.astype(float), bounds=(0, 255))
    assert_same(RGB, RGB / 127.5 - 1, bounds=(-1, 1))
    with pytest.raises(InvalidQuery, match="bounds"):
        Detector(get_featurizer("image", bounds=(0, 255))).check(RGB / 255)


BAD = [
    (RGB.astype(float), "bounds"),
    ((RGB / 255 - 0.45) / 0.225, "bounds"),
    (RGB / 127.5 - 1, "bounds"),
    (RGB.astype(int) + 256, "bounds"),
    (np.where(GREY == 7, np.nan, 0.5), "NaN"),
    (np.where(GREY == 7, -np.inf, 0.5), "infinity"),
    (np.zeros((0, 5, 3)), "empty"),
    (np.zeros((2, 8, 8, 3)), "not one image"),
    (np.zeros((8, 8), complex), "not an image"),
    ([[1, 2], [3]], "differ in length"),
    (encoded(RGB)[:900], "truncated"),
    (encoded(RGB, "JPEG")[:900], "truncated"),
    (b"", "not an image"),
    (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n", "not an image"),
    (None, "not an image"),
    (declaring(12_000, 12_000), "128 megapixels"),
    (declaring(2_000_000, 1), "pixels a side"),
    (declaring(60_000, 60_000), "128 megapixels"),
]


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize(("query", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_bad_input_names_its_cause_and_is_not_recorded(query, cause):
    detector = Detector("image")
    with pytest.raises(InvalidQuery, match=cause):
        detector.check(query)
    assert len(detector) == 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["PNG", "JPEG", "GIF", "TIFF", "BMP", "WEBP"])
def test_a_damaged_file_gives_a_verdict_or_invalid_query(kind):
    rng, data, detector = (
        np.random.default_rng(0),
        encoded(RGB[:8, :8], kind),
        Detector.from_preset("cifar10"),
    )
    refused = 0
    for _ in range(60):
        damaged = bytearray(data)
        damaged[rng.integers(min(len(data), 200))] ^= 1 << rng.integers(8)
        try:
            detector.check(damaged[: rng.choice([len(data), len(data) // 2])])
        except InvalidQuery:
            refused += 1
    assert refused > 0
    assert len(detector) <= 60 - refused


@pytest.mark.parametrize(
    "option",
    [
        {"size": (0, 3)},
        {"size": "32"},
        {"bounds": (1, 0)},
        {"mode": "BGR"},
        {"background": (1, 2)},
        {"background": "white"},
        {"max_pixels": 0},
        {"max_pixels": 1.5},
        {"cast": "uint8"},
        {"palette": "colors"},
        {"frames": 1},
        {"resize": 256},
        {"resize": 200, "size": 224},
        {"resize": True, "size": 224},
        {"resample": "nearest"},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(ConfigError, match=next(iter(option))):
        get_featurizer("image", **option)


def test_a_stored_history_still_knows_the_default_options():
    described = {"size": None, "bounds": (0, 1), "mode": "auto", "background": None}
    assert get_featurizer("image", max_pixels=10**6).describe() == described
    assert get_featurizer("image", cast="wrap").describe() == described | {"cast": "wrap"}


def test_the_error_for_a_normalised_image_names_both_cures():
    with pytest.raises(InvalidQuery, match=r"bounds.*guard\(model, detector, preprocessing="):
        Detector("image").check((RGB / 255 - 0.45) / 0.225)


@pytest.mark.parametrize(
    ("dtype", "bounds"),
    [
        ("uint16", (0, 1023)),
        ("int32", (0, 4095)),
        ("int64", (0, 16)),
        ("uint8", (0, 16)),
        ("int8", (-128, 127)),
        ("int16", (-1000, 1000)),
    ],
)
def test_integers_are_on_the_scale_of_their_bounds(dtype, bounds):
    low, high = bounds
    levels = np.rint(low + digits()[:60] / 255 * (high - low))[..., None]
    options = {"bounds": bounds, "size": 28, "mode": "L"}
    assert_same(levels[0], levels[0].astype(dtype), **options)
    detector = Detector(get_featurizer("image", **options), key=b"k")
    assert not any(verdict.flagged for verdict in detector.check_batch(levels.astype(dtype)))


def test_a_sixteen_bit_file_is_on_the_scale_of_its_bounds():
    levels = GREY.astype(np.uint16) * 4
    assert_same(levels.astype(float), encoded(levels), bounds=(0, 1023))
    with pytest.raises(InvalidQuery, match="bounds"):
        Detector(get_featurizer("image", bounds=(0, 1023))).check(encoded(levels * 2))


@pytest.mark.parametrize("white", [255, 1023, 4095, 65535])
def test_sixteen_bit_files_of_fewer_bits_are_not_black(white):
    assert_same(GREY, encoded(np.rint(GREY / 255 * white).astype(np.uint16)))


def test_a_dark_image_keeps_its_sixteen_bit_form():
    assert_same(GREY // 20, encoded((GREY // 20).astype(np.uint16) * 257))


def exif_block(*entries):
    fields = b"".join(struct.pack("<HHI4s", *entry) for entry in entries)
    return b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(entries)) + fields + bytes(4)


MALFORMED_EXIF = {
    "zeros": (b"Exif\0\0" + bytes(10), 0),
    "cut short": (exif_block((0x0112, 3, 1, b"\6"))[:-12], 0),
    "orientation as text": (exif_block((0x0112, 2, 4, b"six")), 0),
    "orientation out of range": (exif_block((0x0112, 3, 1, b"\x63")), 0),
    "another tag of the wrong type": (exif_block((0x0112, 3, 1, b"\6"), (0x011A, 2, 4, b"abc")), -1),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["PNG", "WEBP", "JPEG"])
@pytest.mark.parametrize("fault", MALFORMED_EXIF)
def test_a_malformed_exif_block_harms_no_pixel(kind, fault):
    block, turns = MALFORMED_EXIF[fault]
    data = encoded(RGB, kind, exif=block)
    shown = np.rot90(np.asarray(Image.open(io.BytesIO(encoded(RGB, kind)))), turns)
    assert_same(shown, data)
    assert_same(shown, Image.open(io.BytesIO(data)))


@pytest.mark.parametrize("position", [0, 12, len(encoded(RGB))])
def test_a_file_is_read_and_left_where_it_stood(tmp_path, position):
    (tmp_path / "a.png").write_bytes(encoded(RGB))
    with (tmp_path / "a.png").open("rb") as opened:
        for file in (opened, io.BytesIO(encoded(RGB))):
            file.seek(position)
            assert Detector("image").check_batch([encoded(RGB), file])[1].reason == "repeat"
            assert file.tell() == position


def test_an_image_may_begin_where_its_file_stands():
    file = io.BytesIO(b"header" + encoded(RGB))
    file.seek(6)
    assert_same(RGB, file)
    both = io.BytesIO(encoded(GREY) + encoded(RGB))
    both.seek(len(encoded(GREY)))
    with pytest.raises(InvalidQuery, match="one where it stands"):
        Detector("image").check(both)


def test_a_file_that_the_check_would_use_up_is_refused_unread():
    source, sink = os.pipe()
    os.write(sink, b"data")
    os.close(sink)
    with open(source, "rb") as pipe:
        with pytest.raises(InvalidQuery, match="seekable"):
            Detector("image").check(pipe)
        assert pipe.read() == b"data"
    with pytest.raises(InvalidQuery, match="as text"):
        Detector("image").check(io.StringIO("text"))


@pytest.fixture
def own_registry(monkeypatch):
    """Formats that a test registers with Pillow are forgotten after it."""
    Image.init()
    for table in ("ID", "OPEN", "SAVE", "SAVE_ALL", "EXTENSION", "MIME"):
        monkeypatch.setattr(Image, table, getattr(Image, table).copy())


def test_heic_is_read_with_its_plugin_and_names_it_without(need, own_registry):
    need(importlib.util.find_spec("pillow_heif"), "needs pillow-heif")
    import pillow_heif

    stream = io.BytesIO()
    pillow_heif.from_pillow(Image.fromarray(RGB)).save(stream)
    with pytest.raises(InvalidQuery, match="pillow-heif"):
        Detector("image").check(stream.getvalue())
    pillow_heif.register_heif_opener()
    assert_same(np.asarray(Image.open(stream)), stream.getvalue())
    assert get_featurizer("image").cost(stream.getvalue()) == 40 * 56


def test_a_format_that_the_user_registered_is_read(own_registry):
    class Plain(ImageFile.ImageFile):
        format = "PLAIN"

        def _open(self):
            self._size, self._mode = struct.unpack(">5xHH", self.fp.read(9)), "L"
            self.tile = [ImageFile._Tile("raw", (0, 0, *self.size), 9, "L")]

    data = b"PLAIN" + struct.pack(">HH", 56, 40) + GREY.tobytes()
    with pytest.raises(InvalidQuery, match="known format"):
        Detector("image").check(data)
    Image.register_open("PLAIN", Plain, lambda prefix: prefix.startswith(b"PLAIN"))
    assert_same(GREY, data)


def test_a_file_that_pillow_takes_for_another_format_is_refused():
    tiff = encoded(GREY[:8, :8], "TIFF")
    data = tiff.ljust(2048, b"\0") + b"PCD_".ljust(2048, b"\0")
    assert Image.open(io.BytesIO(data), formats=["TIFF"]).size == (8, 8)
    assert Image.open(io.BytesIO(data), formats=["PCD"]).size == (768, 512)
    with pytest.raises(InvalidQuery, match="PCD"):
        Detector("image").check(data)


@pytest.mark.parametrize(
    ("options", "shape", "single"),
    [
        ({}, (32, 32, 3), True),
        ({}, (5, 32, 32, 3), False),
        ({}, (5, 28, 28), False),
        ({}, (64, 64), False),
        ({"size": 32, "mode": "RGB"}, (3, 32, 32), True),
        ({"size": 32, "mode": "RGB"}, (100, 80, 4), True),
        ({"size": 28, "mode": "L"}, (28, 28), True),
        ({"size": 28, "mode": "L"}, (784,), True),
        ({"size": 28, "mode": "L"}, (3, 28, 28), False),
        ({"size": 28, "mode": "L"}, (28, 784), False),
        ({"size": 28, "mode": "L"}, (9, 784, 1), False),
    ],
)
def test_one_image_is_told_from_a_batch(options, shape, single):
    assert get_featurizer("image", **options).is_single(np.zeros(shape)) is single
