"""`each` gives every query its own rows, whatever the structure of the answer and the size of the batch."""

import collections
import dataclasses

import numpy as np
import pandas as pd
import pytest
from guard_support import EDIT, FIRST, IMAGES, OTHER

from blacklight import ConfigError, Detector, guard

Pair = collections.namedtuple("Pair", ["low", "high"])


@dataclasses.dataclass
class Heads:
    low: object
    high: object


def head(images, number, width=2):
    return images[:, number, :width, 0]


# Each takes a batch of images, and gives the model's answer. With `pick`, it gives that of one query.
STRUCTURES = {
    "a list of two heads": lambda x, pick: [pick(head(x, 0)), pick(head(x, 1))],
    "a list of three heads": lambda x, pick: [pick(head(x, number, 3)) for number in range(3)],
    "a list of one head": lambda x, pick: [pick(head(x, 0))],
    "a tuple of heads": lambda x, pick: (pick(head(x, 0)), pick(head(x, 1)[:, 0])),
    "heads as lists": lambda x, pick: (pick(head(x, 0).tolist()), pick(head(x, 1)[:, 0].tolist())),
    "a named tuple": lambda x, pick: Pair(pick(head(x, 0)), pick(head(x, 1))),
    "a data class": lambda x, pick: Heads(pick(head(x, 0)), [pick(head(x, 1)), pick(head(x, 2))]),
    "a mapping": lambda x, pick: {"low": pick(head(x, 0)), "version": "v2", "off": None},
    "heads in a mapping": lambda x, pick: {"layers": [pick(head(x, 0)), pick(head(x, 1))]},
    "a mapping among heads": lambda x, pick: (pick(head(x, 0)), {"more": pick(head(x, 1))}, None),
    "a list of rows": lambda x, pick: pick(list(head(x, 0))),
    "a list of lists": lambda x, pick: pick(head(x, 0, 3).tolist()),
    "a list of pairs": lambda x, pick: pick([("label", score) for score in head(x, 0)[:, 0]]),
    "a list of mappings": lambda x, pick: pick([{"scores": row} for row in head(x, 0)]),
    "an array": lambda x, pick: pick(head(x, 0)),
}


def plain(value):
    if isinstance(value, Heads):
        return "Heads", plain(vars(value))
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value), [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize("one_refused", [False, True])
def test_every_query_gets_its_own_rows(structure, size, one_refused):
    build, detector = STRUCTURES[structure], Detector("image")
    detector.check(IMAGES[5] + 1e-4)
    batch = IMAGES[[5] * one_refused + list(range(size))]
    results = guard(lambda images: build(images, lambda rows: rows), detector).each(batch)
    expected = [build(IMAGES[row : row + 1], lambda rows: rows[0]) for row in range(size)]
    assert plain([result.output for result in results]) == plain([None] * one_refused + expected)


def test_the_model_is_asked_again_only_when_the_shapes_leave_doubt():
    sizes = []

    def model(images):
        sizes.append(len(images))
        return [head(images, 0), head(images, 1)]

    safe = guard(model, Detector("image"))
    safe.each(IMAGES[:3])
    safe.each(IMAGES[3:5])
    assert sizes == [3, 2, 1]


def test_a_forest_with_several_targets():
    from sklearn.ensemble import RandomForestClassifier

    rows = IMAGES.reshape(6, -1)
    forest = RandomForestClassifier(5, random_state=0).fit(rows, [[0, 1], [1, 1], [0, 0]] * 2)
    results = guard(forest, Detector("image")).each(rows[:2], method="predict_proba")
    for row, result in enumerate(results):
        assert np.array_equal(result.output, [scores[row] for scores in forest.predict_proba(rows[:2])])


def test_hidden_states_are_split_too(bert):
    import torch

    model, tokenizer = bert
    inputs = {**tokenizer([FIRST, OTHER], padding=True, return_tensors="pt"), "output_hidden_states": True}
    expected = model(**inputs).hidden_states
    assert len(expected) == 2
    result = guard(model, Detector("text"), preprocessing=tokenizer).each(**inputs)[1]
    assert all(map(torch.equal, result.output["hidden_states"], [layer[1] for layer in expected]))


def test_a_pipelines_lists_are_its_queries(classify):
    results = guard(classify, Detector("text")).each(iter([FIRST, EDIT, OTHER]), top_k=2)
    assert [result.output for result in results] == [classify(FIRST, top_k=2), None, classify(OTHER, top_k=2)]


def test_other_arguments_lose_the_refused_rows_too():
    def model(images, weights, session, size):
        return pd.DataFrame({"weight": weights, "session": session, "sides": len(size)})

    batch = np.stack([IMAGES[0], IMAGES[0] + 1e-4, IMAGES[1]])
    safe = guard(model, Detector("image"), unchecked=["session"])
    results = safe.each(batch, np.array([1, 2, 3]), session=["a/1", "a/2", "a/3"], size=(16, 16, 3))
    assert results[2].output.tolist() == [3, "a/3", 3]


@pytest.mark.parametrize("answer", [0.5, "ab", {"scores": [1, 2, 3]}, [np.zeros(3)] * 3])
def test_an_answer_without_a_row_for_each_query_is_an_error(answer):
    with pytest.raises(ConfigError, match="the model gave"):
        guard(lambda images: answer, Detector("image")).each(IMAGES[:2])
