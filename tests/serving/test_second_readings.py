"""Requests that differ only in what a server's decoder or cast throws away."""

import numpy as np
import pytest
from serving_support import (
    as_json,
    one_binary,
    picture,
    send,
    tensor,
    v2,
    with_high_bytes,
    with_new_palette,
    with_whites_above_255,
)

DISGUISES = {
    "palette": lambda x, seed: (with_new_palette(x, seed), {}),
    "16-bit grey": lambda x, seed: (with_whites_above_255(x, seed), {}),
    "UINT16": lambda x, seed: v2(tensor([1, 28, 28], "UINT16", with_high_bytes(x, seed).tolist())),
    "UINT16 binary": lambda x, seed: one_binary([1, 28, 28], "UINT16", with_high_bytes(x, seed).tobytes()),
}


@pytest.mark.parametrize("name", DISGUISES)
def test_a_disguise_buys_no_fresh_history_and_other_pictures_pass(guarded, name):
    url, disguise = guarded("mnist"), DISGUISES[name]
    digits = [picture(seed, 28)[..., 0] for seed in range(10)]
    assert [send(url, *disguise(digit, seed)).status for seed, digit in enumerate(digits)] == [200] * 10
    assert [send(url, *disguise(digits[0], seed)).status for seed in range(10, 30)] == [403] * 20


def test_wide_integers_in_json_are_refused_or_flagged(guarded, model):
    url, digit = guarded("mnist"), picture(1, 28)[..., 0]
    for seed in range(10):
        send(url, *as_json({"instances": [with_high_bytes(digit, seed).astype(np.int64).tolist()]}))
    assert len(model.bodies) <= 1
