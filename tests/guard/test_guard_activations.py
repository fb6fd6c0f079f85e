"""`embed_from`, and the forward pass that it shares with `guard`."""

import threading

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from blacklight import ConfigError, Detector, QueryRejected, embed_from, get_featurizer, guard
from blacklight_domains.image.data import load_dataset
from blacklight_domains.text.reviews import training_reviews


class Net(nn.Module):
    """Its activations are functions, so no hook on a layer would see them."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second = nn.Conv2d(1, 12, 5, 2), nn.Conv2d(12, 40, 5, 2)
        self.norm, self.last = nn.BatchNorm2d(12), nn.Linear(640, 10)
        self.rows = 0

    def forward(self, images):
        self.rows += len(images)
        inner = nn.functional.relu(self.norm(self.first(images)), inplace=True)
        return self.last(self.second(inner).relu().flatten(1))


@pytest.fixture(scope="module")
def digits():
    return torch.tensor(load_dataset("mnist", "test", None).images).permute(0, 3, 1, 2) / 255


@pytest.fixture(scope="module")
def fitted(digits):
    embed = embed_from(Net().eval())
    return Detector.from_sample(
        "image", digits[:600], target_fpr=0.01, profile="hardened", embed=embed
    ).parameters


def guarded_net(fitted, **options):
    net = Net().eval()
    return net, guard(
        net, Detector("image", **vars(fitted), profile="hardened", embed=embed_from(net)), **options
    )


def test_rows_are_the_roots_of_each_channels_mean(digits):
    net = Net().eval()
    with torch.no_grad():
        inner = net.norm(net.first(digits[:3])).relu()
        expected = torch.cat([inner.mean((2, 3)), net.second(inner).relu().mean((2, 3))], 1).sqrt()
    as_bytes = (digits[:3] * 255).round().to(torch.uint8).permute(0, 2, 3, 1).numpy()
    for queries in (digits[:3], digits[:3].double().numpy(), as_bytes, as_bytes[..., 0]):
        assert np.allclose(embed_from(net)(list(queries)), expected, atol=1e-5)
    shifted = embed_from(net, {"mean": 2, "std": 4})(list(digits[:3] * 4 + 2))
    assert np.allclose(shifted, expected, atol=1e-3)


def test_the_guard_runs_the_model_once_and_keeps_a_refused_output(digits, fitted):
    net, guarded = guarded_net(fitted)
    assert torch.equal(guarded(digits[600:610]), Net().eval()(digits[600:610]))
    guarded(images=digits[610:615])
    assert net.rows == 15
    probe = (digits[600:601] + 0.02 * torch.randn(1, 1, 28, 28)).clamp(0, 1)
    with pytest.raises(QueryRejected):
        guarded(probe)
    results = guarded.each(torch.cat([digits[620:622], probe * 0.99, digits[622:623]]))
    assert [result.output is None for result in results] == [False, False, True, False]
    assert torch.allclose(results[3].output, Net().eval()(digits[622:623])[0], atol=1e-5)
    assert net.rows <= 15 + 1 + 4 + 1


def test_threads_do_not_see_each_others_activations(digits):
    embed = embed_from(Net().eval())
    expected, found = embed(list(digits[:8])), {}

    def work(index):
        found[index] = [embed([digits[index]])[0] for _ in range(30)]

    threads = [threading.Thread(target=work, args=(index,)) for index in range(8)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert all(np.allclose(found[index], expected[index], atol=1e-5) for index in range(8))


def test_models_without_plain_activations_still_give_rows(digits):
    squashing = nn.Sequential(nn.Flatten(), nn.Linear(784, 20), nn.Tanh(), nn.Linear(20, 3))
    assert embed_from(squashing)(list(digits[:2])).shape == (2, 20)
    assert embed_from(nn.Sequential(nn.Flatten(), nn.Linear(784, 5)))(list(digits[:2])).shape == (2, 5)
    assert embed_from(torch.jit.trace(Net().eval(), digits[:1]))(list(digits[:2])).shape == (2, 10)


def test_mistakes_name_their_cure(digits, fitted):
    with pytest.raises(ConfigError, match=r"model\.eval"):
        embed_from(Net())(list(digits[:2]))
    with pytest.raises(ConfigError, match="Any function"):
        embed_from(np.mean)
    with pytest.raises(ConfigError, match="tokenizer"):
        embed_from(Net().eval())(["a text"])
    with pytest.raises(ConfigError, match="same preprocessing"):
        guarded_net(fitted, preprocessing={"mean": 0.1, "std": 0.3})


def test_a_transformers_rows_do_not_depend_on_padding_or_on_the_way_in(tiny_bert):
    from transformers import pipeline

    classifier = pipeline("text-classification", str(tiny_bert), device="cpu")
    texts = ["a film", "a slow slow comedy film a film", "comedy"]
    alone = np.vstack([embed_from(classifier)([text]) for text in texts])
    assert alone.shape == (3, 36)
    assert np.allclose(embed_from(classifier)(texts), alone, atol=1e-3)
    assert np.allclose(embed_from(classifier.model, classifier.tokenizer)(texts), alone, atol=1e-3)


def test_a_guarded_text_pipeline_shares_its_pass(tiny_bert):
    from transformers import pipeline

    classifier = pipeline("text-classification", str(tiny_bert), device="cpu")
    texts = [review.text[:300] for review in training_reviews()[:160]]
    detector = Detector.from_sample("text", texts[:150], profile="hardened", embed=embed_from(classifier))
    assert detector.parameters.reference.uses("embed")
    expected, passes = classifier(texts[150:153]), []
    classifier.model.register_forward_hook(lambda *_: passes.append(1))
    assert guard(classifier, detector, monitor=True)(texts[150:153]) == expected
    assert len(passes) == 3


def test_a_variant_has_the_form_of_its_query(digits):
    featurizer, rng = get_featurizer("image"), np.random.default_rng(0)
    colour = rng.integers(0, 256, (20, 24, 3), np.uint8)
    for query in (digits[0], digits[0].numpy(), colour, colour.transpose(2, 0, 1) / 255, colour[..., 0]):
        before, variant = np.array(query), featurizer.variant(query, rng)
        assert (type(variant), variant.shape, variant.dtype) == (type(query), query.shape, query.dtype)
        assert np.array_equal(query, before)
        assert not np.array_equal(variant, before)
        assert variant.max() <= (255 if before.dtype == np.uint8 else 1)
    assert featurizer.variant(Image.fromarray(colour), rng).size == (24, 20)
