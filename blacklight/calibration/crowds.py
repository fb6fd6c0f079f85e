"""The hardened profile's radii, from a sample of benign traffic."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..detector import Detector
from ..errors import ConfigError
from ..featurizer import Featurizer
from ..kernels.coarse import VIEW_WORDS, encode, packed_size
from ..kernels.jit import kernel, reads
from ..kernels.lanes import differing_bits
from ..parameters import CODE_BITS, CROWD_SHAPES, MAX_VIEWS, Crowd, Parameters, crowd_table
from ..rules.crowds import RECENT
from ..salt import Rotation
from ..sketcher import as_views

_COUNTS = np.array([count for count, _ in CROWD_SHAPES])
_IS_RECENT = np.array([recent for _, recent in CROWD_SHAPES])
_NEVER = CODE_BITS + 1
# A rule on the whole history meets far more traffic than the sample holds, so it keeps this margin.
_HISTORY_MARGIN = 0.85
# Unrelated codes differ in half their bits, give or take 11, so any wider radius finds crowds by chance.
_WIDEST = 0.41


def _codes(views: Sequence[NDArray[np.float32]], count: int, key: bytes) -> NDArray[np.uint64]:
    rotation = Rotation.from_key(key)
    rows = np.zeros((len(views), packed_size(count)), np.uint32)
    for query, row in zip(views, rows, strict=True):
        if not encode(query, rotation.signs, rotation.keys, count, row):
            raise ConfigError("a coarse view of the sample holds NaN or infinity")
    return rows[:, -count * VIEW_WORDS :].copy().view(np.uint64).reshape(len(views), count, -1)


@kernel(reads("uint64", 2), reads("int64"), reads("boolean"), "int64")
def _firing_radii(
    codes: NDArray[np.uint64], counts: NDArray[np.int64], is_recent: NDArray[np.bool_], recent: int
) -> NDArray[np.int64]:
    """For each query and rule, the smallest radius in bits at which the other queries would set it off."""
    size = len(codes)
    radii = np.full((size, counts.size), _NEVER)
    for query in range(size):
        if not codes[query].any():
            continue
        histograms = np.zeros((2, _NEVER), np.int64)
        for back in range(1, size):
            other = query - back + (size if back > query else 0)
            histograms[int(back <= recent), differing_bits(codes, 8 * query, codes, 8 * other)] += 1
        for rule in range(counts.size):
            seen = 0
            for bits in range(_NEVER):
                seen += histograms[1, bits] + (0 if is_recent[rule] else histograms[0, bits])
                if seen >= counts[rule]:
                    radii[query, rule] = bits
                    break
    return radii


def _choose(firing: NDArray[np.int64], target: float) -> NDArray[np.int64]:
    """Radii in bits. Each rule widens for as long as a bit costs fewer false positives than a common price.

    An equal share of false positives for each would waste the rules whose first few are true near-copies.
    """
    bits = np.arange(int(_WIDEST * CODE_BITS) + 1)
    flagged = np.array([np.searchsorted(np.sort(column), bits, side="right") for column in firing.T])
    margins = np.resize(np.where(_IS_RECENT, 1, _HISTORY_MARGIN), len(flagged))
    best = np.zeros(len(flagged), np.int64)
    for price in np.geomspace(1e-4, 1e3, 200):
        radii = ((price * bits - flagged).argmax(axis=1) * margins).astype(np.int64)
        if (firing <= radii).any(axis=1).mean() > target:
            break
        best = radii
    return best


def find_crowds(
    featurizer: Featurizer,
    queries: Sequence[Any],
    parameters: Parameters,
    target_fpr: float,
    keys: Sequence[bytes],
) -> tuple[Crowd, ...]:
    """The widest rules that together flag at most `target_fpr` of these queries, each against all the others.

    Queries that the fingerprint flags under `parameters` are left out, since they cost nothing more.
    There are none if the views are empty, or too many are alike.
    """
    per_key = []
    for key in keys:
        settings: Any = {**vars(parameters), "key": key, "ttl": None, "repeats": "flag"}
        detector = Detector(featurizer, **settings)
        keyed, distinct = (
            detector.featurizer,
            [query for query in queries if not detector.check(query).flagged],
        )
        if len(distinct) <= _COUNTS.max():
            raise ConfigError(f"finding radii needs more than {_COUNTS.max()} distinct queries")
        views = [as_views(keyed.coarse(keyed.decode(query)), 1) for query in distinct]
        codes = _codes(views, min(MAX_VIEWS, *map(len, views)), key).swapaxes(0, 1)
        per_key.append(np.hstack([_firing_radii(view.copy(), _COUNTS, _IS_RECENT, RECENT) for view in codes]))
    firing = np.vstack(per_key)
    bits = _choose(firing, target_fpr) * (firing.min(axis=0) < _NEVER)
    # Rounded up, so that a radius gives back the same number of bits.
    radii = np.ceil(bits * 1000 / CODE_BITS) / 1000
    return crowd_table(*radii.reshape(-1, len(CROWD_SHAPES)).tolist())
