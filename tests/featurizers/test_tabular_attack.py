import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

from blacklight import Detector, guard


@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
def test_the_documented_recipe_refuses_under_two_percent(load):
    frame = load(as_frame=True).data.sample(frac=1, random_state=0)
    sample, later = frame[: len(frame) // 2], frame[len(frame) // 2 :]
    safe = guard(lambda rows: rows.index, Detector.from_sample("tabular", sample, key="k"))
    safe.each(sample)
    assert np.mean([result.verdict.flagged for result in safe.each(later)]) < 0.02


@pytest.mark.filterwarnings("ignore")
def test_hop_skip_jump_finds_the_nearest_boundary_only_without_the_guard():
    from hop_skip_jump import Attacker, asking, distance_reached

    values, labels = load_breast_cancer(return_X_y=True)
    known, attacked = scale(values)[:400], scale(values)[400:403]
    model = LogisticRegression().fit(known, labels[:400])
    for row, label in zip(attacked, model.predict(attacked), strict=True):
        # For a linear model the smallest perturbation is known.
        least = abs(model.decision_function([row])[0]) / np.linalg.norm(model.coef_)
        task = (row, label, known[model.predict(known) != label], (known.min(), known.max()), 2000, 0)
        assert distance_reached(model, Attacker(model.predict, *task)) < 1.1 * least
        attacker = Attacker(asking(guard(model, Detector.from_sample("tabular", known, key="k"))), *task)
        assert distance_reached(model, attacker) > 1.1 * least
        assert attacker.sent == 2000
        assert attacker.refused > 1500


def test_values_between_a_columns_levels_match_widely_where_honest_rows_are_close():
    rng = np.random.default_rng(0)
    fares = (
        rng.choice([7.75, 7.7417, 7.775, 26, 512], 800, p=[0.3, 0.2, 0.3, 0.18, 0.02])
        + rng.integers(0, 9, 800) / 1e3
    )
    table = np.column_stack([rng.integers(0, 3, (800, 3)), fares])
    detector = Detector.from_sample("tabular", table[:400], key="k")
    assert np.mean([verdict.flagged for verdict in detector.check_batch(table)[400:]]) < 0.02
    next_year = table[:50] + np.array([3, 0, 0, 0.2])
    assert sum(verdict.flagged for verdict in detector.check_batch(next_year)) <= 1
    probes = [0.5, 1.2, 1.7, 30] + rng.normal(0, 0.01, (100, 4)) * table.std(axis=0)
    assert sum(verdict.flagged for verdict in detector.check_batch(probes)) >= 95
