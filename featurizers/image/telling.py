"""Whether a reading tells images apart.

A reading can wipe out what an image shows: clipping leaves a 16-bit photograph white, and the indices of a
small palette are all nearly black. Checked as they are, such readings would make honest images match.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .arrays import BAND_PIXELS, Pixels

# A pixel this far from the usual colour stands out from it. Under _FAINTEST, it is lost in the quantum.
_CONTRAST = 32
_FAINTEST = 4
# Few gains, since readings match only under the same one.
_GAINS = (4, 16, 48, 127)
_RAISED_CONTRAST = 96
# With fewer edges than these, a fingerprint is filled up with windows of plain background.
_FEWEST_EDGES = 12
_PIXELS_PER_EDGE = 2000


def telling_form(pixels: Pixels) -> Pixels | None:
    """The reading, with its contrast raised if it needs that. None if it shows next to nothing."""
    usual, distances = _distances(pixels)
    if _shows_enough(distances >= _CONTRAST):
        return pixels
    for gain in _GAINS:
        if _shows_enough(distances * gain >= _RAISED_CONTRAST):
            raised: Pixels = (128 + gain * (pixels - usual)).clip(0, 255).astype(np.uint8)
            return raised
    return None


def is_blank(pixels: Pixels) -> bool:
    stands_out = _distances(pixels)[1] >= _FAINTEST
    return bool(stands_out.mean() < 0.05) and not _shows_enough(stands_out)


def is_silhouette(pixels: Pixels) -> bool:
    """A large, rounded, white shape on black, such as the field that a scanner's images all share."""
    grey = _some_rows(pixels).min(axis=2)
    white = grey > 255 - _CONTRAST
    if white.mean() < 0.25:
        return False
    filled = np.maximum.accumulate(white, axis=1) & np.maximum.accumulate(white[:, ::-1], axis=1)[:, ::-1]
    outline = _edges(filled)
    # A rounded shape is entered once from above and once from below.
    dents = _edges(np.pad(filled, ((1, 1), (0, 0))).T) - 2 * np.count_nonzero(filled.any(axis=0))
    midtones = np.count_nonzero(~white & (grey >= _CONTRAST))
    return bool(_edges(white) <= 3 * outline and 8 * dents <= outline and midtones <= 3 * outline)


def _edges(mask: NDArray[np.bool_]) -> int:
    return int(np.count_nonzero(mask[..., 1:] != mask[..., :-1]))


def _some_rows(pixels: Pixels) -> Pixels:
    return pixels[:: -(-pixels.shape[0] * pixels.shape[1] // BAND_PIXELS)]


def _distances(pixels: Pixels) -> tuple[NDArray[np.int16], NDArray[np.int16]]:
    """The median colour, and how far each pixel is from it in its farthest channel."""
    planes = np.moveaxis(_some_rows(pixels), 2, 0).astype(np.int16, order="C")
    counts = [np.bincount(plane.ravel()).cumsum() for plane in planes]
    usual = np.array([np.searchsorted(count, count[-1] / 2) for count in counts], np.int16)
    return usual, np.abs(planes - usual[:, None, None]).max(axis=0)


def _shows_enough(stands_out: NDArray[np.bool_]) -> bool:
    needed = max(_FEWEST_EDGES, stands_out.size / _PIXELS_PER_EDGE)
    return bool(stands_out.mean() > 0.5) or _edges(stands_out.ravel()) >= needed
