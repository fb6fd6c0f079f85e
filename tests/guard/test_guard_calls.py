"""A guarded model takes the calls that its model takes, and no argument carries a query past the check."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from guard_support import EDIT, FIRST, IMAGES, OTHER, THIRD, flags
from PIL import Image

from blacklight import ConfigError, Detector, InvalidQuery, QueryRejected, get_featurizer, guard


def echo(*arguments, **options):
    return arguments, options


def count(images, **options):
    return [0] * len(images)


def test_the_batch_may_be_a_keyword(vit):
    import torch

    model, pixels = vit[0], torch.tensor(IMAGES).float().permute(0, 3, 1, 2)
    safe, labels = guard(model, Detector("image")), torch.tensor([0, 1])
    inputs = {"labels": labels, "output_hidden_states": True, "head_mask": None, "pixel_values": pixels[:2]}
    assert torch.equal(safe(**inputs).loss, model(**inputs).loss)
    with pytest.raises(QueryRejected):
        safe(pixel_values=pixels[:1] + 1e-4)
    with pytest.raises(QueryRejected):
        guard(echo, safe._detector)({"labels": labels, "pixel_values": pixels[:2] + 1e-4})


def test_an_estimator_takes_its_batch_by_name():
    from sklearn.linear_model import LogisticRegression

    rows = IMAGES.reshape(6, -1)
    safe = guard(LogisticRegression().fit(rows, np.arange(6) % 2), Detector("image"))
    assert safe.predict(X=rows).tolist() == [0, 1] * 3
    with pytest.raises(QueryRejected):
        safe.predict(X=rows + 1e-4)


@pytest.mark.parametrize("repeats", ["allow", "flag"])
def test_labels_are_passed_on_by_position_or_name(zero_shot, repeats):
    safe, labels = guard(zero_shot, Detector("text", repeats=repeats)), ["film", "old comedy"]
    template = "Judging by everything that the reviewer has written, this is about {}."
    assert safe(FIRST, labels) == zero_shot(FIRST, labels)
    for text in (OTHER, THIRD):
        options = {"sequences": text, "candidate_labels": labels, "hypothesis_template": template}
        assert safe(**options) == zero_shot(**options)
    with pytest.raises(QueryRejected):
        safe(EDIT, labels)


def test_as_many_labels_as_texts_are_still_labels(zero_shot):
    safe, labels = guard(zero_shot, Detector("text")), ["film", "comedy", "train"]
    results = safe.each([FIRST, EDIT, OTHER], labels)
    assert [result.output for result in results] == [zero_shot(FIRST, labels), None, zero_shot(OTHER, labels)]


CARRIERS = {
    "a pair's second half": lambda text: {"text_pair": text},
    "any keyword": lambda text: {"context": text},
    "a list": lambda text: {"contexts": [text]},
    "a list among fresh texts": lambda text: {"examples": [text, OTHER if text == FIRST else THIRD]},
    "a list of words": lambda text: {"words": text.split()},
    "a nested mapping": lambda text: {"tokenizer_kwargs": {"text_pair": text}},
    "a label": lambda text: {"candidate_labels": ["sport", text]},
    "a template": lambda text: {"hypothesis_template": text + " {}"},
    "an array": lambda text: {"more": np.array([text])},
    "rows": lambda text: {"more": [{"text": text}]},
}


@pytest.mark.parametrize("carrier", CARRIERS)
@pytest.mark.parametrize("decoy", ["fine", ["fine"], []], ids=repr)
def test_no_keyword_carries_a_text_past_the_check(carrier, decoy):
    safe = guard(echo, Detector("text"))
    assert safe(decoy, **CARRIERS[carrier](FIRST))[0] == (decoy,)
    with pytest.raises(QueryRejected):
        safe(decoy, **CARRIERS[carrier](EDIT))


def test_a_short_second_half_belongs_to_the_query(classify):
    safe = guard(classify, Detector("text"))
    assert safe(FIRST, text_pair="film", truncation=True) == classify(FIRST, text_pair="film")
    with pytest.raises(QueryRejected):
        for word in OTHER.split():
            safe([FIRST], text_pair=word)


def test_options_add_nothing_to_the_history():
    detector = Detector("text", repeats="flag")
    options = {
        "top_k": 2,
        "padding": "max_length",
        "weights": [0.2, 0.8],
        "key": len,
        "dtype": np.float32,
        "model": "org/name",
        "params": {"lang": "en"},
    }
    for text in (FIRST, OTHER):
        assert guard(echo, detector)(text, "softmax", **options) == ((text, "softmax"), options)
    assert len(detector) == 2


@pytest.mark.parametrize(
    "carry",
    [
        lambda image: {"second": image[None]},
        lambda image: {"second": image},
        lambda image: {"second": [image.tolist()]},
        lambda image: {"extra": {"second": Image.fromarray(np.uint8(image * 250))}},
        lambda image: {"pixel_mask": (image[None, :, :, 0] > 0.5) * (1 + image[0, 0, 0] / 100)},
    ],
)
def test_no_keyword_carries_an_image_past_the_check(carry):
    safe = guard(count, Detector("image"))
    assert safe(IMAGES[:1], **carry(IMAGES[5])) == [0]
    with pytest.raises(QueryRejected):
        safe(IMAGES[:1], **carry(IMAGES[5] + 2e-4))


def test_a_mask_of_padding_is_no_query():
    masks, detector = np.ones((3, 16, 16), int), Detector("image")
    masks[1, 15:], masks[2, :, 15:] = 0, 0
    assert guard(count, detector)(IMAGES[:3], pixel_mask=masks, labels=["a cat", "a dog"]) == [0] * 3
    assert len(detector) == 3


@pytest.mark.parametrize("value", [object(), "photos/cat", "cat.png", "A" * 100, b"junk", iter([IMAGES[1]])])
def test_what_cannot_be_checked_is_refused_until_the_operator_exempts_it(value):
    detector = Detector("image")
    with pytest.raises(InvalidQuery, match=r"'source' might hold a query.*unchecked=\['source'\]"):
        guard(count, detector)(IMAGES[:1], source=value)
    with pytest.raises(InvalidQuery, match=r"unchecked=\[1\]"):
        guard(echo, detector)(IMAGES[:1], value)
    assert len(detector) == 0
    assert guard(count, detector, unchecked=["source"])(IMAGES[:1], source=value) == [0]
    assert guard(echo, detector, unchecked=[1])(IMAGES[1:2], value)[0][1] is value
    assert len(detector) == 2


def test_the_batch_is_the_first_argument_that_is_not_exempt():
    safe = guard(lambda session, texts: texts, Detector("text"), unchecked="session")
    assert safe(object(), [FIRST]) == [FIRST]
    with pytest.raises(QueryRejected):
        safe(object(), [EDIT])
    with pytest.raises(InvalidQuery, match="no argument to check"):
        safe(object())
    with pytest.raises(ConfigError, match="unchecked"):
        guard(echo, Detector("text"), unchecked=[1.5])


def test_monitor_mode_answers_a_call_that_it_cannot_read(caplog):
    safe = guard(count, Detector("image"), monitor=True)
    assert safe(IMAGES[:2], source="cat.png") == [0, 0]
    results = safe.each(IMAGES[:2], source="cat.png")
    assert [(result.output, result.verdict.reason) for result in results] == [(0, "unchecked")] * 2
    assert "'source' might hold a query" in caplog.text


def arrow(columns):
    import pyarrow

    return pyarrow.table(columns)


def polars(columns):
    import polars

    return polars.DataFrame(columns)


def data_set(columns):
    from datasets import Dataset

    return Dataset.from_dict(columns)


CONTAINERS = {
    "frame": lambda texts: pd.DataFrame({"text": texts}, index=range(len(texts), 0, -1)),
    "frame with numbers": lambda texts: pd.DataFrame(
        {"id": range(len(texts)), "text": texts, "note": None, "at": pd.Timestamp(0)}
    ),
    "series": lambda texts: pd.Series(texts, name="text"),
    "column of an array": lambda texts: np.array(texts)[:, None],
    "arrow": lambda texts: arrow({"text": texts}),
    "polars": lambda texts: polars({"text": texts}),
    "data set": lambda texts: data_set({"text": texts, "label": [0] * len(texts)}),
    "columns": lambda texts: {"text": texts},
    "tuple": tuple,
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_batch_reaches_the_model_in_its_own_container(container):
    wrap, seen = CONTAINERS[container], []

    def model(batch):
        seen.append(batch)
        return np.arange(len(batch["text"] if isinstance(batch, dict) else batch))

    safe, batch = guard(model, Detector("text")), wrap([FIRST, OTHER])
    safe(batch)
    assert seen[0] is batch
    with pytest.raises(QueryRejected):
        safe(wrap([EDIT]))
    assert [result.output for result in safe.each(wrap([EDIT, THIRD, OTHER]))] == [None, 0, 1]
    assert type(seen[1]) is type(batch)


def test_an_estimator_that_picks_its_column_takes_a_frame():
    from sklearn.compose import make_column_transformer
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    frame = pd.DataFrame({"text": [FIRST, OTHER, EDIT, THIRD]})
    model = make_pipeline(make_column_transformer((TfidfVectorizer(), "text")), LogisticRegression())
    results = guard(model.fit(frame, [1, 0, 1, 0]), Detector("text")).each(frame[["text"]])
    assert [result.output for result in results] == [1, 0, None, 0]


PAIRS = {
    "mapping": lambda a, b: {"text": a, "text_pair": b},
    "list of mappings": lambda a, b: [{"text": a, "text_pair": b}],
    "nested lists": lambda a, b: [[[a, b]]],
}


@pytest.mark.parametrize("form", PAIRS)
def test_a_pair_is_one_query(classify, form):
    detector, pair = Detector("text"), PAIRS[form]
    safe = guard(classify, detector)
    assert safe(pair("film", FIRST)) == classify(pair("film", FIRST))
    assert len(detector) == 1
    with pytest.raises(QueryRejected):
        safe(pair("film", EDIT))


def test_a_second_list_of_texts_is_paired_with_the_first():
    detector = Detector("text")
    safe = guard(lambda premises, hypotheses: list(zip(premises, hypotheses, strict=True)), detector)
    assert safe(["one"], [FIRST]) == [("one", FIRST)]
    assert len(detector) == 1
    assert [result.output for result in safe.each(["one", "two"], [EDIT, OTHER])] == [None, ("two", OTHER)]


def test_a_pipeline_takes_a_key_dataset(classify):
    from transformers.pipelines.pt_utils import KeyDataset, KeyPairDataset

    safe, rows = guard(classify, Detector("text")), data_set({"a": [FIRST, OTHER], "b": [EDIT, THIRD]})
    assert list(safe(KeyDataset(rows, "a"), batch_size=2)) == list(
        classify(KeyDataset(rows, "a"), batch_size=2)
    )
    with pytest.raises(QueryRejected):
        safe(KeyDataset(rows, "b"))
    assert [result.output for result in safe.each(KeyDataset(rows, "b"))] == [None, classify(THIRD)[0]]
    pairs = KeyPairDataset(rows, "a", "b")
    assert list(guard(classify, Detector("text"))(pairs)) == list(classify(pairs))


def test_a_generator_is_checked_as_the_pipeline_consumes_it(classify):
    detector = Detector("text")
    answers = iter(guard(classify, detector)(text for text in itertools.cycle([FIRST, OTHER, EDIT])))
    assert len(detector) == 0
    assert next(answers) == classify(FIRST)[0]
    assert len(detector) == 1
    assert next(answers) == classify(OTHER)[0]
    with pytest.raises(QueryRejected):
        next(answers)


def test_a_generator_function_stays_lazy():
    def lengths(texts, extra):
        for text in texts:
            yield len(text) + extra

    answers = guard(lengths, Detector("text"))(extra=1, texts=itertools.cycle([FIRST, EDIT]))
    assert next(answers) == len(FIRST) + 1
    with pytest.raises(QueryRejected):
        next(answers)


def test_an_empty_generator_escorts_no_keyword():
    def model(texts, more):
        yield from map(len, [more, *texts])

    safe = guard(model, Detector("text"))
    assert list(safe(iter([]), more=FIRST)) == [len(FIRST)]
    with pytest.raises(QueryRejected):
        safe(iter([]), more=EDIT)
    assert safe.each([], more=EDIT) == []


def test_a_generator_inside_a_mapping_is_not_used_up():
    texts = iter([FIRST])
    with pytest.raises(InvalidQuery, match="use it up"):
        guard(echo, Detector("text"))({"texts": texts})
    assert list(texts) == [FIRST]


def test_an_argument_left_at_none_is_not_the_batch():
    safe = guard(echo, Detector("image"))
    safe(None, images=IMAGES)
    with pytest.raises(QueryRejected):
        safe(None, images=IMAGES + 1e-4)


def test_the_model_gets_what_was_checked_from_a_source_that_changes():
    class Queue:
        texts = iter([FIRST, EDIT])

        def __iter__(self):
            yield next(self.texts)

    assert guard(list, Detector("text"))(Queue()) == [FIRST]


@pytest.mark.filterwarnings("ignore")
def test_a_generator_is_not_checked_against_a_worker_s_copy_of_the_history(classify):
    with pytest.raises(ConfigError, match="num_workers"):
        list(guard(classify, Detector("text"))((text for text in [FIRST]), num_workers=1))


def png(image):
    stream = io.BytesIO()
    Image.fromarray(np.uint8(image * 250)).save(stream, "PNG")
    return stream


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.ndarray.tolist,
        lambda image: image.transpose(2, 0, 1),
        png,
        lambda image: png(image).getvalue(),
    ],
)
def test_one_image_where_a_batch_is_due_is_one_query(form):
    detector = Detector(get_featurizer("image", size=16, mode="RGB"))
    safe = guard(lambda image: "answer", detector)
    assert safe(form(IMAGES[0])) == "answer"
    assert len(detector) == 1
    results = [*safe.each(form(IMAGES[0] + 2e-4)), *safe.each(form(IMAGES[1]))]
    assert [result.output for result in results] == [None, "answer"]


def test_an_image_pipeline_takes_one_image_or_many(vit):
    from transformers import pipeline

    classify = pipeline("image-classification", model=vit[0], image_processor=vit[1])
    safe = guard(classify, Detector("image"))
    first, edit, other = (Image.open(png(image)) for image in (IMAGES[0], IMAGES[0] + 2e-4, IMAGES[1]))
    assert safe(inputs=first, top_k=2) == classify(first, top_k=2)
    assert flags(safe.each([edit, other])) == [True, False]
    assert safe.each(other)[0].output == classify(other)
    with pytest.raises(InvalidQuery, match="never opened"):
        safe("cat.png")
