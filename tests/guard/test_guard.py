import numpy as np
import pytest

from blacklight import ConfigError, Detector, InvalidQuery, QueryRejected, guard

FIRST = "a slow and thoughtful film about two old friends on a train"
EDIT = FIRST.replace("slow", "calm")
OTHER = "nothing in this dreadful comedy made anyone laugh at all"


class Lengths:
    def __init__(self):
        self.seen = []

    def __call__(self, texts, extra=0):
        self.seen += texts
        return [len(text) + extra for text in texts]


def test_a_flagged_query_never_reaches_the_model():
    model, flags = Lengths(), []
    safe = guard(model, Detector("text"), on_flag=flags.append)
    assert safe(iter([FIRST]), extra=1) == [len(FIRST) + 1]
    with pytest.raises(QueryRejected, match=r"^query rejected$") as caught:
        safe([OTHER, EDIT])
    assert [verdict.flagged for verdict in caught.value.verdicts] == [False, True]
    assert flags == [caught.value.verdicts[1]]
    with pytest.raises(InvalidQuery):
        safe([None])
    assert model.seen == [FIRST]
    assert safe([OTHER]) == [len(OTHER)], "the innocent query of a refused batch can be sent again"


def test_each_answers_the_rest_of_a_mixed_batch():
    model = Lengths()
    safe = guard(model, Detector("text"))
    results = safe.each([FIRST, EDIT, OTHER])
    assert [(r.output, r.verdict.flagged) for r in results] == [
        (len(FIRST), False),
        (None, True),
        (len(OTHER), False),
    ]
    assert safe.each([EDIT])[0].output is None
    assert model.seen == [FIRST, OTHER]


def test_monitor_mode_reports_and_refuses_nothing(caplog):
    flags = []
    safe = guard(Lengths(), Detector("text"), monitor=True, on_flag=flags.append)
    assert safe([FIRST, b"bytes", EDIT]) == [len(FIRST), 5, len(EDIT)]
    assert [verdict.match_id for verdict in flags] == [1]
    assert "unchecked" in caplog.text
    assert safe.each([EDIT])[0].output == len(EDIT)


@pytest.mark.parametrize("method", ["predict", "predict_proba", "predict_log_proba", "decision_function"])
@pytest.mark.parametrize("frame", [False, True])
def test_every_answering_method_of_an_estimator_is_guarded(method, frame):
    import pandas as pd
    from sklearn.linear_model import LogisticRegression

    wrap = pd.DataFrame if frame else np.asarray
    rows = np.random.default_rng(0).random((20, 784))
    model = LogisticRegression().fit(wrap(rows), np.arange(20) % 2)
    safe = guard(model, Detector.from_preset("mnist"))
    assert np.array_equal(getattr(safe, method)(wrap(rows[:5])), getattr(model, method)(wrap(rows[:5])))
    with pytest.raises(QueryRejected):
        getattr(safe, method)(wrap(rows[:1] + 1e-4))
    results = safe.each(wrap(rows[4:6] + 1e-4), method=method)
    assert results[0].output is None
    assert np.allclose(results[1].output, getattr(model, method)(wrap(rows[5:6] + 1e-4))[0])
    assert safe.classes_.tolist() == [0, 1]
    assert not hasattr(safe, "score")


def test_a_torch_module_keeps_its_tensors():
    import torch

    torch.manual_seed(0)
    model, images = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(768, 3)), torch.rand(3, 3, 16, 16)
    safe = guard(model, Detector("image")).eval().to("cpu")
    assert not safe.training
    assert safe(images[:2].requires_grad_()).grad_fn is not None
    with pytest.raises(QueryRejected):
        safe.forward(images[:1] + 1e-4)
    refused, answered = safe.each(images[1:] + 1e-4)
    assert refused.output is None
    assert torch.allclose(answered.output, model(images[2:] + 1e-4)[0])


def test_a_transformers_pipeline_takes_one_text_or_many(tiny_bert):
    from transformers import pipeline

    classify = pipeline("text-classification", model=str(tiny_bert))
    safe = guard(classify, Detector("text"))
    assert safe(FIRST) == classify(FIRST)
    with pytest.raises(QueryRejected):
        safe(EDIT)
    assert [result.output for result in safe.each([EDIT, OTHER])] == [None, classify(OTHER)[0]]


def test_outputs_by_name_are_split_by_query():
    safe = guard(lambda texts: {"length": np.array([len(text) for text in texts])}, Detector("text"))
    assert [result.output for result in safe.each([FIRST, EDIT])] == [{"length": len(FIRST)}, None]
    with pytest.raises(ConfigError, match="1 outputs for 2"):
        guard(lambda texts: [0], Detector("text")).each([FIRST, OTHER])


def test_what_is_not_a_model_is_refused():
    with pytest.raises(ConfigError, match="not callable"):
        guard("model.pt", Detector("text"))
