"""Every attack against a real MNIST classifier, without the defence and with it."""

import dataclasses

import numpy as np
import pytest

from blacklight.evaluation import Gate
from blacklight_domains.image import Oracle
from blacklight_domains.image.attack import run_attack
from blacklight_domains.image.attacks import ATTACKS
from blacklight_domains.image.attacks.sampling import block_dct, stack_sizes, upsample
from blacklight_domains.image.demo import demo_task
from blacklight_domains.image.oracle import GatedOracle, log_softmax

DECISION_BASED = ["nes-label", "boundary", "hsja", "qeba", "surfree", "policy"]


def attack_with(name, gate, *, task=None, wrap=lambda oracle: oracle, seed=0, **changes):
    task, attack = task or demo_task(), ATTACKS[name]
    instance = dataclasses.replace(task.instance(task.pairs(1, 1)[0], attack.norm), **changes)
    oracle = wrap(GatedOracle(task.model, gate, task.classes))
    return instance, run_attack(attack.search, oracle, instance, task.model, np.random.default_rng(seed))


class Refusing(Oracle):
    """Refuses the queries whose number `rule` picks."""

    def __init__(self, oracle, rule):
        self.oracle, self.rule, self.sent = oracle, rule, []

    def scores(self, images):
        assert images.dtype == np.float32 and np.isfinite(images).all()
        scores = self.oracle.scores(images)
        scores[self.rule(len(self.sent) + np.arange(len(images)))] = np.nan
        self.sent += [image.tobytes() for image in images]
        return scores


class LabelsOnly(Oracle):
    def __init__(self, oracle):
        self.oracle = oracle

    def scores(self, images):
        return log_softmax(50.0 * np.eye(10)[self.oracle.labels(images)])


@pytest.mark.parametrize("name", ATTACKS)
def test_attack_fools_the_model_within_its_budget(name):
    instance, found = attack_with(name, Gate(20_000))
    model = demo_task().model
    assert model(instance.source[None]).argmax() == instance.label != instance.target
    assert model(found[None]).argmax() == instance.target
    assert found.min() >= 0 and found.max() <= 1
    change = found - instance.source
    rows, columns, _ = change.nonzero()
    size = {
        "l2": np.sqrt(np.mean(change**2)),
        "linf": np.abs(change).max(),
        "patch": (np.ptp(rows) + 1) * (np.ptp(columns) + 1) / 784,
    }
    assert size[instance.norm] <= instance.epsilon + 1e-5


@pytest.mark.parametrize("name", ATTACKS)
def test_blacklight_stops_it_although_it_spends_every_query(name):
    # SurFree's wide turns are often further apart than the fingerprint tolerates.
    profile = "hardened" if name == "surfree" else "standard"
    gate = Gate(
        2500, {profile: lambda: demo_task().detector(key=b"a fixed test key", profile=profile)}, reject=True
    )
    _, found = attack_with(name, gate)
    assert found is None
    assert gate.queries == 2500
    assert gate.rejected > 2000


@pytest.mark.parametrize("name", ATTACKS)
def test_attack_recovers_from_refusals(name):
    def rule(number):
        return (number >= 3) & (number < 150)

    _, found = attack_with(name, Gate(30_000), wrap=lambda oracle: Refusing(oracle, rule))
    assert found is not None


@pytest.mark.parametrize("name", ATTACKS)
def test_attack_keeps_sending_new_queries_when_all_are_refused(name):
    gate, oracles = Gate(600), []

    def wrap(oracle):
        oracles.append(Refusing(oracle, lambda number: number >= 0))
        return oracles[0]

    assert attack_with(name, gate, wrap=wrap)[1] is None
    assert gate.queries == 600
    assert len(set(oracles[0].sent)) > 100


@pytest.mark.parametrize("name", DECISION_BASED)
def test_decision_based_attack_reads_only_labels(name):
    plain, blind = (attack_with(name, Gate(20_000), wrap=wrap)[1] for wrap in (lambda o: o, LabelsOnly))
    assert plain is not None
    np.testing.assert_array_equal(plain, blind)


@pytest.mark.parametrize("name", ["nes", "eco", "square"])
def test_score_based_attack_begins_from_a_given_image(name):
    cold, warm = Gate(5000), Gate(5000)
    _, solution = attack_with("nes", Gate(5000))
    attack_with(name, cold, seed=1)
    assert attack_with(name, warm, seed=1, initial=solution)[1] is not None
    assert warm.queries <= 50 < cold.queries


def test_untargeted_attack_settles_for_any_wrong_class():
    instance, found = attack_with("square", Gate(2000), targeted=False)
    assert demo_task().model(found[None]).argmax() != instance.label


@pytest.mark.parametrize("shape", [(5, 13, 3), (1, 1, 1), (20, 9, 1)])
@pytest.mark.parametrize("name", ATTACKS)
def test_attack_takes_any_shape(name, shape):
    rng, gate = np.random.default_rng(0), Gate(200)
    source, start = np.full(shape, 0.2, np.float32), np.full(shape, 0.9, np.float32)
    instance = dataclasses.replace(
        demo_task().instance((0, 1), ATTACKS[name].norm), source=source, start=start, label=0, target=1
    )

    def brightness(images):
        mean = images.mean(axis=(1, 2, 3))
        return np.column_stack([1.4 - mean, mean])

    oracle = GatedOracle(brightness, gate, 2)
    assert run_attack(ATTACKS[name].search, oracle, instance, brightness, rng) is None
    assert gate.queries == 200


def test_bases():
    np.testing.assert_allclose(block_dct(28, 8) @ block_dct(28, 8).T, np.eye(28), atol=1e-6)
    ramp = np.array([0, 1], np.float32).reshape(1, 2, 1)
    np.testing.assert_allclose(upsample(ramp, 2, 4)[..., 0], [[0, 0.25, 0.75, 1]] * 2)
    assert stack_sizes(30, np.zeros((224, 224, 3))) == [13, 13, 4]
