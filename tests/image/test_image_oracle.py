"""The oracle, and the judging of candidates."""

from types import SimpleNamespace

import numpy as np
import pytest

from blacklight.evaluation import BudgetExhausted, Gate
from blacklight_domains.image import REJECTED, GuardedOracle, Instance
from blacklight_domains.image.attack import run_attack
from blacklight_domains.image.data import to_floats
from blacklight_domains.image.demo import demo_task
from blacklight_domains.image.oracle import GatedOracle


def grey(level):
    return np.full((4, 4, 1), level, np.float32)


def brightness(images):
    mean = images.mean(axis=(1, 2, 3))
    return np.column_stack([1 - mean, mean])


def test_refused_queries_never_reach_the_model():
    seen = []
    dark_only = SimpleNamespace(check_batch=lambda qs: [SimpleNamespace(flagged=q.mean() > 0.5) for q in qs])
    gate = Gate(10, {"dark": lambda: dark_only}, reject=True)
    oracle = GatedOracle(lambda images: seen.extend(images) or brightness(images), gate, 2)
    assert oracle.labels(np.stack([grey(0.9), grey(-3), grey(0.8)])).tolist() == [REJECTED, 0, REJECTED]
    assert oracle.label(grey(1)) == REJECTED
    assert np.isnan(oracle.loss(grey(1), 0))
    np.testing.assert_array_equal(seen, [grey(0)])
    assert (gate.queries, gate.rejected) == (5, 4)


def test_a_stack_past_the_budget_spends_it_and_gets_no_answer():
    gate = Gate(3)
    with pytest.raises(BudgetExhausted):
        GatedOracle(brightness, gate, 2).scores(np.stack([grey(0)] * 5))
    assert gate.queries == 3


def test_guarded_oracle_counts_and_refuses():
    task = demo_task()
    oracle = GuardedOracle(task.model, task.detector(), task.classes)
    digit = to_floats(task.test.images[0])
    assert oracle.labels(np.stack([digit, digit * 0.9999])).tolist() == [task.test.labels[0], REJECTED]
    assert (oracle.queries, oracle.refused) == (2, 1)


@pytest.mark.parametrize(
    ("levels", "winner"), [([0.9], None), ([0.45], None), ([0.9, 0.45, 0.55, 0.58], 0.55), ([0.601], None)]
)
def test_only_a_candidate_within_the_budget_that_fools_the_model_wins(levels, winner):
    instance = Instance(grey(0.4), 0, 1, grey(1), "linf", 0.2)
    found = run_attack(lambda *_: map(grey, levels), None, instance, brightness, None)
    assert found is None if winner is None else np.array_equal(found, grey(winner))


@pytest.mark.parametrize(("norm", "expected"), [("l2", 0.125), ("linf", 0.4), ("patch", 6 / 16)])
def test_distances(norm, expected):
    image = grey(0)
    image[0, 1], image[1, 3] = 0.3, 0.4
    instance = Instance(grey(0), 0, 1, grey(1), norm, 0.1)
    assert instance.distance(image) == pytest.approx(expected)
    assert instance.distance(grey(0)) == 0
