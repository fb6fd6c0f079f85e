"""Images on which pipelines disagree, from attackers and from honest users. A benchmark uses them too."""

import numpy as np
from image_support import animation, encoded
from PIL import Image


def faintly_changed(values, rng):
    return values - (values > 0) * (rng.random(values.shape) < 0.05).astype(np.uint8)


def paletted(indices, rng, colours=256):
    image = Image.fromarray(indices).convert("P")
    image.putpalette(rng.integers(0, 256, 3 * colours).tolist())
    return image


def over_white(values, rng, step=1):
    return np.where(
        values > 200, rng.integers(256 // step, 65536 // step, values.shape) * step, values
    ).astype(np.uint16)


def hiding(values, rng):
    """Black where the picture is, and any colour where nothing shows."""
    colours = rng.integers(0, 256, (*values.shape, 3), dtype=np.uint8) * (values == 0)[..., None]
    return np.dstack([colours, values])


def blending_to(values, background, rng):
    """Random alpha, with the colours that give these values on a background."""
    least = np.abs(values.astype(float) - background) / 255
    alpha = np.maximum(1, np.ceil(255 * rng.uniform(least, 1)))
    colour = np.rint(background + (values.astype(float) - background) * 255 / alpha)
    return np.dstack([colour, alpha]).astype(np.uint8)


def noise(values, rng):
    return rng.integers(0, 256, values.shape, dtype=np.uint8)


def with_frame(place, kind, **options):
    def disguise(values, rng):
        return animation([values if at == place else noise(values, rng) for at in range(7)], kind, **options)

    return disguise


def cmyk(values, rng):
    data = np.dstack([values] * 3 + [noise(values, rng)]).tobytes()
    return encoded(Image.frombytes("CMYK", values.shape[::-1], data), "TIFF")


# Each keeps `values` in one reading, and makes the others new.
DISGUISES = {
    "a new palette": lambda values, rng: encoded(paletted(values, rng)),
    "a new palette in a GIF": lambda values, rng: encoded(paletted(values, rng), "GIF", optimize=False),
    "a new palette in a PIL image": paletted,
    "a new small palette": lambda values, rng: encoded(paletted(values // 64, rng, 4)),
    "a new palette of two": lambda values, rng: encoded(paletted(values // 128, rng, 2)),
    "new black ink": cmyk,
    "whites above 255": lambda values, rng: encoded(over_white(values, rng)),
    "whites above 255 in a tensor": over_white,
    "whites that look like 8 bits": lambda values, rng: encoded(
        over_white(values, rng, 257) | (values > 200) * np.uint16(256)
    ),
    "only whites and blacks": lambda values, rng: encoded(over_white(values // 128 * 255, rng)),
    "new high bytes": lambda values, rng: noise(values, rng) * np.uint16(256) + values,
    "new high bytes in a file": lambda values, rng: encoded(noise(values, rng) * np.uint16(256) + values),
    "new low bytes": lambda values, rng: encoded(values * np.uint16(256) + noise(values, rng)),
    "floats that wrap": lambda values, rng: (
        (values + 256.0 * (values == 0) * rng.integers(0, 2, values.shape)) / 255
    ),
    "new alpha": lambda values, rng: encoded(np.dstack([values, noise(values, rng)])),
    "new hidden colours": lambda values, rng: encoded(hiding(values, rng)),
    "the same on white": lambda values, rng: encoded(blending_to(values, 255, rng)),
    "the same on black": lambda values, rng: blending_to(values, 0, rng),
    "the same where visible": lambda values, rng: encoded(
        np.dstack([np.where(values > 0, values, noise(values, rng)), (values > 0) * (noise(values, rng) | 1)])
    ),
    "the first frame": with_frame(0, "GIF"),
    "the frame after a cover": with_frame(1, "PNG", default_image=True),
    "the middle frame": with_frame(3, "WEBP"),
    "the last frame": with_frame(6, "GIF"),
    "the last page": with_frame(6, "TIFF"),
}


def round_mask(side):
    return np.hypot(*np.mgrid[:side, :side] - side / 2) < side / 2


def deep(photo, white=65535):
    return (np.asarray(Image.fromarray(photo).convert("F")) / 255 * white).astype(np.uint16)


def letterboxed(photo):
    values = np.maximum(deep(photo), 256)
    values[:8] = values[-8:] = 0
    return encoded(values)


HONEST = {
    "256 colours": lambda photo: encoded(Image.fromarray(photo).quantize(256)),
    "16 colours": lambda photo: encoded(Image.fromarray(photo).quantize(16), "GIF"),
    "two colours": lambda photo: encoded(Image.fromarray(photo).quantize(2)),
    "16 bits": lambda photo: encoded(deep(photo)),
    "12 bits": lambda photo: deep(photo, 4095),
    "8 bits shifted to 16": lambda photo: encoded(photo[..., 1] * np.uint16(256)),
    "16 bits in a round field": lambda photo: encoded(np.maximum(deep(photo), 256) * round_mask(len(photo))),
    "16 bits between black bars": letterboxed,
    "a round portrait": lambda photo: encoded(np.dstack([photo, round_mask(len(photo)) * np.uint8(255)])),
    "wholly transparent": lambda photo: encoded(np.dstack([photo, 0 * photo[..., 0]])),
    "barely visible": lambda photo: encoded(np.dstack([photo, 0 * photo[..., 0] + 8])),
    "drawn in alpha": lambda photo: encoded(np.dstack([0 * photo, photo[..., 1]])),
    "CMYK": lambda photo: encoded(Image.fromarray(photo).convert("CMYK"), "JPEG"),
    "fading to black": lambda photo: animation([photo, photo // 2, photo // 8, 0 * photo], "PNG"),
    "fading in": lambda photo: animation([0 * photo, photo // 2, photo], "WEBP"),
}
