"""What an image may cost to decode, and that this is known from its header."""

import io
import struct
import subprocess
import sys

import numpy as np
import pytest
from image_support import GREY, RGB, animation, declaring, encoded
from PIL import Image

from blacklight import Detector, InvalidQuery, get_featurizer

PIXELS = 40 * 56
FILES = {kind: encoded(RGB, kind) for kind in ("PNG", "JPEG", "GIF", "BMP", "TIFF", "PPM", "WEBP", "AVIF")}
FILES["lossless WebP"] = encoded(RGB, "WEBP", lossless=True)
FILES["WebP with alpha"] = encoded(np.dstack([RGB, GREY]), "WEBP")
FRAMES = [np.roll(RGB, shift, axis=0) for shift in range(5)]


def flat_webp(side):
    """A sound lossless WebP of one colour, in a few dozen bytes: its pixels take no bits at all."""
    data = encoded(Image.new("RGB", (8, 8)), "WEBP", lossless=True)
    bits = int.from_bytes(data[21:25], "little") >> 28 << 28 | side - 1 << 14 | side - 1
    return data[:21] + bits.to_bytes(4, "little") + data[25:]


def growing_gif(side):
    """A GIF whose second frame reaches far past the canvas that it declares."""
    second = b"," + struct.pack("<HHHHB", 0, 0, side, side, 0) + b"\2\2\x44\1\0"
    return encoded(GREY, "GIF")[:-1] + b"junk!\xf9\4\x08\0\0\0\0" + second + b";"


@pytest.mark.parametrize(
    "query",
    [*FILES.values(), RGB, RGB.transpose(2, 0, 1) / 255, Image.fromarray(RGB), io.BytesIO(FILES["PNG"])],
    ids=[*FILES, "array", "floats", "pil", "stream"],
)
def test_the_limit_is_exact_in_every_form(query):
    enough, short = (get_featurizer("image", max_pixels=limit) for limit in (PIXELS, PIXELS - 1))
    assert enough.cost(query) == enough.max_cost == PIXELS
    assert not Detector(enough).check(query).flagged
    for attempt in (short.cost, Detector(short).check):
        with pytest.raises(InvalidQuery, match=r"56x40, past the limit of 2,239 pixels \(max_pixels\)"):
            attempt(query)


def test_an_array_of_the_models_size_is_not_exempt():
    with pytest.raises(InvalidQuery, match="max_pixels"):
        Detector(get_featurizer("image", size=(40, 56), mode="RGB", max_pixels=100)).check(RGB)


@pytest.mark.parametrize("kind", ["GIF", "PNG", "WEBP", "TIFF", "AVIF"])
def test_every_frame_counts_unless_only_the_first_is_read(kind):
    data = animation(FRAMES, kind)
    assert get_featurizer("image").cost(data) == 5 * PIXELS
    with pytest.raises(InvalidQuery, match="frames='first'"):
        Detector(get_featurizer("image", max_pixels=4 * PIXELS)).check(data)
    first = get_featurizer("image", max_pixels=PIXELS, frames="first")
    assert first.cost(data) == PIXELS
    assert not Detector(first).check(data).flagged


def test_the_cover_of_an_animated_png_counts_and_a_cameras_previews_do_not():
    assert get_featurizer("image").cost(animation(FRAMES, "PNG", default_image=True)) == 5 * PIXELS
    assert get_featurizer("image").cost(animation(FRAMES, "MPO")) == PIXELS


def tiled_tiff(side):
    """Pillow writes no tile sizes, so two private tags are renamed."""
    data = encoded(np.zeros((8, 8), np.uint8), "TIFF", tiffinfo={60_000: side, 60_001: side})
    for private, tag in ((60_000, 322), (60_001, 323)):
        data = data.replace(struct.pack("<H", private), struct.pack("<H", tag), 1)
    return data


TINY_FRAME = b"," + struct.pack("<HHHHB", 0, 0, 1, 1, 0) + b"\2\2\x44\1\0"


def test_many_tiny_frames_are_not_cheap():
    assert get_featurizer("image").cost(encoded(GREY[:1, :1], "GIF")[:-1] + TINY_FRAME * 5000) == 10**7


HOSTILE = {
    "a growing GIF": (growing_gif(13_000), "13000x13000"),
    "a huge WebP": (flat_webp(16_000), "128 megapixels"),
    "a huge JPEG": (FILES["JPEG"].replace(struct.pack(">HH", 40, 56), b"\xe0\0\xe0\0", 1), "128 megapixels"),
    "a second PNG header": (declaring(1, 1)[:33] + declaring(12_000, 12_000)[8:], "128 megapixels"),
    "huge tiles": (tiled_tiff(32_768), "128 megapixels"),
    "endless frames": (encoded(GREY[:1, :1], "GIF")[:-1] + TINY_FRAME * 50_000, "10,000 frames"),
    "endless scans": (FILES["JPEG"] + b"\xff\xda" * 500, "scans"),
    "endless pieces": (FILES["GIF"][:-1] + b"!\xfe" + b"\1a" * 200_000, "pieces"),
    "a cut header": (FILES["PNG"][:20], "truncated"),
    "no image": (b"plain words", "not an image"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_hostile_file_is_refused_from_its_header(name):
    data, cause = HOSTILE[name]
    detector = Detector("image")
    for attempt in (detector.featurizer.cost, detector.check):
        with pytest.raises(InvalidQuery, match=cause):
            attempt(data)


@pytest.mark.parametrize("alpha", [False, True])
@pytest.mark.parametrize("lossless", [False, True])
def test_a_large_webp_has_the_pixels_that_pillow_gives(alpha, lossless):
    image = Image.fromarray(np.dstack([RGB, GREY]) if alpha else RGB).resize((1100, 1000))
    data = encoded(image, "WEBP", lossless=lossless, method=0, quality=10)
    featurizer = get_featurizer("image", background=(9, 99, 200))
    assert np.array_equal(
        featurizer.featurize(data), featurizer.featurize(np.asarray(Image.open(io.BytesIO(data))))
    )
    with pytest.raises(InvalidQuery, match="damaged"):
        featurizer.featurize(data[: len(data) // 2])


UNDER_A_CAP = """
import re, resource, sys
from pathlib import Path
from blacklight import Detector, InvalidQuery, get_featurizer

small, huge, large = (Path(name).read_bytes() for name in sys.argv[1:])
featurizer = get_featurizer("image", size=32, mode="RGB")
Detector(featurizer).check(small)
used = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

def allow(amount):
    resource.setrlimit(resource.RLIMIT_AS, (used + amount, resource.RLIM_INFINITY))

allow(30_000_000)
print(featurizer.cost(huge))
try:
    Detector(get_featurizer("image", max_pixels=10**6)).check(huge)
except InvalidQuery as error:
    print(error)
allow(10 * 5000**2)
print(Detector(featurizer).check(large).flagged)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("kind", ["WEBP", "JPEG"])
def test_under_a_memory_cap_a_bomb_is_measured_and_a_large_image_is_read(tmp_path, kind):
    large = flat_webp(5000) if kind == "WEBP" else encoded(Image.fromarray(RGB).resize((5000, 5000), 0), kind)
    files = {"small": FILES[kind], "huge": flat_webp(11_300), "large": large}
    assert len(files["huge"]) < 50
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    lines = subprocess.check_output([sys.executable, "-c", UNDER_A_CAP, *files], cwd=tmp_path, text=True)
    assert lines.splitlines() == [
        str(11_300**2),
        "the image is 11300x11300, past the limit of 1 megapixels (max_pixels)",
        "False",
    ]
