"""Exact overlaps between fingerprints, which give the verdicts at every threshold at once.

A detector will not do for this: it stops searching where the answer no longer matters at its own threshold.
An overlap here is on the scale of a full fingerprint, so a pair is flagged when it is above the threshold.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.jit import kernel, reads, writes

Fingerprint = NDArray[np.uint32]
Integers = NDArray[np.int64]


def pair_overlap(first: Fingerprint, second: Fingerprint, hashes: int) -> int:
    shared = len(set(first.tolist()).intersection(second.tolist()))
    return -(-shared * hashes // max(len(first), len(second), 1))


def closest_overlaps(fingerprints: Sequence[Fingerprint], hashes: int) -> Integers:
    """For each fingerprint, its largest overlap with any other."""
    sizes = np.array([len(fingerprint) for fingerprint in fingerprints], np.int64)
    values = np.concatenate(fingerprints)
    order = np.argsort(values, kind="stable")
    owners = np.repeat(np.arange(len(sizes)), sizes)[order]
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    closest = np.zeros(len(sizes), np.int64)
    _fill_closest(values[order], owners, places, sizes, hashes, closest)
    return closest


def rates_by_threshold(overlaps: NDArray[Any], hashes: int) -> NDArray[np.float64]:
    """The share of `overlaps` that each threshold from 0 to `hashes` - 1 flags."""
    rates: NDArray[np.float64] = (overlaps.reshape(-1, 1) > np.arange(hashes)).mean(axis=0)
    return rates


@kernel(reads("uint32"), reads("int64"), reads("int64"), reads("int64"), "int64", writes("int64"))
def _fill_closest(
    values: Fingerprint, owners: Integers, places: Integers, sizes: Integers, hashes: int, closest: Integers
) -> None:
    """In `values`, which is sorted, the earlier queries that hold a hash stand just before it."""
    shared = np.zeros(sizes.size, np.int32)
    met = np.empty(sizes.size, np.int64)
    start = 0
    for query in range(sizes.size):
        count = 0
        for place in places[start : start + sizes[query]]:
            earlier = place - 1
            while earlier >= 0 and values[earlier] == values[place]:
                other = owners[earlier]
                if shared[other] == 0:
                    met[count] = other
                    count += 1
                shared[other] += 1
                earlier -= 1
        start += sizes[query]
        for other in met[:count]:
            size = max(sizes[query], sizes[other])
            scaled = shared[other] * hashes
            if scaled > min(closest[query], closest[other]) * size:
                overlap = (scaled + size - 1) // size
                closest[query] = max(closest[query], overlap)
                closest[other] = max(closest[other], overlap)
            shared[other] = 0
