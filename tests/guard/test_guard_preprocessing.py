"""Models whose input is already normalised or tokenised."""

import types

import numpy as np
import pytest
from guard_support import EDIT, FIRST, IMAGES, OTHER, THIRD, flags

from blacklight import ConfigError, Detector, InvalidQuery, QueryRejected, guard

MEAN, STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


def normalised(images):
    import torch

    return torch.tensor((images - MEAN) / STD).float().permute(0, 3, 1, 2)


@pytest.mark.parametrize("given_as", ["mapping", "foolbox", "tensors", "transform", "processor"])
def test_a_normalised_tensor_is_checked_as_the_image_that_it_was(vit, given_as):
    import torch

    model, processor = vit
    preprocessing = {
        "mapping": {"mean": MEAN, "std": STD},
        "foolbox": {"mean": MEAN, "std": STD, "axis": -3},
        "tensors": {"mean": torch.tensor(MEAN).view(1, 3, 1, 1), "std": torch.tensor(STD).view(3, 1, 1)},
        "transform": types.SimpleNamespace(mean=MEAN, std=STD),
        "processor": processor,
    }[given_as]
    detector, batch = Detector("image"), normalised(IMAGES).requires_grad_()
    safe = guard(model, detector, preprocessing=preprocessing)
    assert torch.equal(safe(batch).logits, model(batch).logits)
    assert [result.verdict.reason for result in safe.each(pixel_values=batch[:1])] == ["repeat"]
    assert detector.check(IMAGES[0]).overlap == 50
    with pytest.raises(QueryRejected):
        safe(batch + 1e-4)


def test_channels_may_come_last_or_share_one_mean():
    for preprocessing in ({"mean": MEAN, "std": STD}, {"mean": 0.5, "std": 0.5}):
        detector = Detector("image")
        guard(len, detector, preprocessing=preprocessing)(
            (IMAGES - preprocessing["mean"]) / preprocessing["std"]
        )
        assert detector.check(IMAGES[0]).overlap == 50
    with pytest.raises(InvalidQuery, match="do not fit"):
        guard(len, Detector("image"), preprocessing={"mean": MEAN})(IMAGES[..., :2])


def test_each_error_names_the_missing_argument(vit, bert):
    with pytest.raises(InvalidQuery, match=r"guard\(model, detector, preprocessing=\{'mean'"):
        guard(vit[0], Detector("image"))(normalised(IMAGES))
    with pytest.raises(InvalidQuery, match=r"guard\(model, detector, preprocessing=tokenizer\)"):
        guard(bert[0], Detector("text"))(**bert[1]([FIRST], return_tensors="pt"))


@pytest.mark.parametrize(
    ("featurizer", "preprocessing", "cause"),
    [
        ("image", {"means": 0.5}, "did you mean 'mean'"),
        ("image", {"std": 0}, "cannot be 0"),
        ("image", {"mean": "grey"}, "must be a number"),
        ("image", {"mean": MEAN, "axis": 1}, "from the end"),
        ("image", len, "an object that has both"),
        ("text", {"mean": 0.5}, "tokenizer"),
    ],
)
def test_bad_preprocessing_is_refused_at_once(featurizer, preprocessing, cause):
    with pytest.raises(ConfigError, match=cause):
        guard(len, Detector(featurizer), preprocessing=preprocessing)


@pytest.fixture
def tokenised(bert):
    """The guarded model, its detector, and a function that makes its input."""
    model, tokenizer = bert
    detector = Detector("text")
    safe = guard(model, detector, preprocessing=tokenizer)
    return safe, detector, lambda *texts: tokenizer(*texts, padding=True, return_tensors="pt")


def test_token_ids_are_checked_as_their_text(bert, tokenised):
    import torch

    safe, detector, encode = tokenised
    assert torch.equal(safe(**encode([FIRST, OTHER])).logits, bert[0](**encode([FIRST, OTHER])).logits)
    assert detector.check(OTHER.replace("anyone", "nobody")).flagged
    edit = encode([EDIT])
    for call in (
        lambda: safe(**edit),
        lambda: safe(edit.input_ids),
        lambda: safe(edit.input_ids, edit.attention_mask),
    ):
        with pytest.raises(QueryRejected):
            call()


def test_a_retry_under_other_padding_is_answered(tokenised):
    safe, _, encode = tokenised
    safe(**encode([FIRST, OTHER]))
    assert safe.each(**encode([OTHER]))[0].verdict.reason == "repeat"


def test_each_picks_the_rows_of_every_input(bert, tokenised):
    import torch

    safe, detector, encode = tokenised
    inputs = encode([FIRST, EDIT, OTHER], ["film", "film", THIRD])
    expected = bert[0](**inputs).logits
    whole = guard(lambda batch: bert[0](**batch.to("cpu")), Detector("text"), preprocessing=bert[1])
    for results in (safe.each(**inputs, labels=torch.tensor([0, 1, 0])), whole.each(inputs)):
        assert flags(results) == [False, True, False]
        assert torch.allclose(results[2].output["logits"], expected[2], atol=1e-5)
    assert len(detector) == 3


def test_what_decoding_loses_is_no_exact_repeat(bert, tokenised):
    import torch

    safe, _, encode = tokenised
    inputs = encode([FIRST])
    safe(**inputs)
    with_unknown = encode([FIRST.replace("slow", "slow [UNK]")])
    softly = {
        **inputs,
        "attention_mask": inputs.attention_mask * torch.linspace(0.5, 1, inputs.input_ids.shape[1]),
    }
    retyped = {**inputs, "token_type_ids": 1 - inputs.token_type_ids}
    for probe in (with_unknown, softly, retyped):
        with pytest.raises(QueryRejected):
            safe(**probe)


def test_masked_tokens_hide_no_query(tokenised):
    safe, _, encode = tokenised
    length, rng = len(FIRST.split()) + 1, np.random.default_rng(0)

    def padded_with_junk(text):
        inputs = encode([" ".join([text, *rng.choice(f"{OTHER} {THIRD}".split(), 300)])])
        inputs.attention_mask[0, length:] = 0
        return inputs

    safe(**padded_with_junk(FIRST))
    with pytest.raises(QueryRejected):
        safe(**padded_with_junk(EDIT))


def test_inputs_that_are_not_token_ids_are_refused(tokenised):
    import torch

    safe, detector, encode = tokenised
    inputs = encode([FIRST])
    with pytest.raises(InvalidQuery, match="row of token ids"):
        safe(inputs_embeds=torch.zeros(1, 4, 12))
    with pytest.raises(InvalidQuery, match="'position_ids' might hold a query"):
        safe(**inputs, position_ids=inputs.input_ids * 0)
    with pytest.raises(InvalidQuery, match="vocabulary"):
        safe(-inputs.input_ids)
    assert len(detector) == 0
