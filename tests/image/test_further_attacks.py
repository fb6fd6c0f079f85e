"""The attacks beyond the paper's table, against a real MNIST classifier."""

import dataclasses

import numpy as np
import pytest

from blacklight import ConfigError
from blacklight.evaluation import Gate
from blacklight_domains.image import Oracle
from blacklight_domains.image.attack import run_attack
from blacklight_domains.image.attacks import FURTHER_ATTACKS
from blacklight_domains.image.attacks.certifiable import Certifiable
from blacklight_domains.image.attacks.sparse_rs import UniversalPatch
from blacklight_domains.image.attacks.transfer import Transfer
from blacklight_domains.image.demo import demo_task
from blacklight_domains.image.models import small_cnn
from blacklight_domains.image.oracle import GatedOracle, log_softmax
from blacklight_domains.image.tasks import load_task, with_ensemble

BUDGETS = {"l2": 0.1, "linf": 0.25, "patch": 0.4}


class Recording(Oracle):
    def __init__(self, oracle, change=lambda scores: scores):
        self.oracle, self.change, self.sent = oracle, change, []

    def scores(self, images):
        assert images.dtype == np.float32 and np.isfinite(images).all()
        scores = self.oracle.scores(images)
        self.sent += list(images)
        return self.change(scores)


def attack(name, gate, *, search=None, change=lambda scores: scores, **changes):
    task, chosen = demo_task(), FURTHER_ATTACKS[name]
    settings = {
        "targeted": chosen.targeted,
        "epsilon": BUDGETS[chosen.norm],
        "others": lambda: task.test.images,
    }
    settings |= {"epsilon": 0.3} if name == "certifiable" else {}
    instance = dataclasses.replace(task.instance(task.pairs(1, 1)[0], chosen.norm), **settings | changes)
    oracle = Recording(GatedOracle(task.model, gate, task.classes), change)
    found = run_attack(search or chosen.search, oracle, instance, task.model, np.random.default_rng(0))
    return instance, found, oracle.sent


def watching(profile, budget, reject=False):
    return Gate(budget, {profile: lambda: demo_task().detector(key=b"a key", profile=profile)}, reject=reject)


@pytest.mark.parametrize("name", [name for name in FURTHER_ATTACKS if name != "universal-patch"])
def test_it_fools_the_model_within_its_budget(name):
    instance, found, _ = attack(name, Gate(10_000))
    assert instance.allows(found)
    assert instance.fooled_by(demo_task().model(found[None]).argmax())


def test_a_universal_patch_fools_the_model_on_images_that_were_never_sent():
    task, search, wins = demo_task(), UniversalPatch(), {1: 0, 3000: 0}
    for budget in wins:
        for seed, pair in enumerate(task.pairs(8, 0)):
            instance = dataclasses.replace(
                task.instance(pair, "patch"), epsilon=0.8, others=lambda: task.test.images[::-1][:200]
            )
            oracle = GatedOracle(task.model, Gate(budget), task.classes)
            found = run_attack(search, oracle, instance, task.model, np.random.default_rng(seed))
            wins[budget] += found is not None
    assert wins[1] + 3 <= wins[3000]


@pytest.mark.parametrize("name", ["autozoom", "cgba", "rays", "certifiable", "universal-patch"])
def test_it_spends_every_query_when_all_are_refused(name):
    gate = Gate(600)
    _, found, _ = attack(name, gate, change=lambda scores: scores * np.nan, epsilon=0.01)
    assert found is None
    assert gate.queries == 600


@pytest.mark.parametrize("name", ["autozoom", "cgba", "rays"])
def test_the_hardened_profile_stops_it(name):
    gate = watching("hardened", 2000, reject=True)
    assert attack(name, gate)[1] is None
    # AutoZOOM's every other query is an exact repeat, which is answered.
    assert gate.rejected > (900 if name == "autozoom" else 1800)


@pytest.mark.parametrize("name", ["cgba", "rays", "certifiable", "transfer"])
def test_it_reads_only_labels(name):
    def labels_only(scores):
        return log_softmax(50.0 * np.eye(10)[scores.argmax(axis=1)])

    plain, blind = (attack(name, Gate(1000), **how)[2] for how in ({}, {"change": labels_only}))
    np.testing.assert_array_equal(plain, blind)


def test_no_two_queries_of_the_certifiable_attack_share_a_fingerprint_but_they_make_a_crowd():
    gates = {profile: watching(profile, 800, reject=True) for profile in ("standard", "hardened")}
    for gate in gates.values():
        attack("certifiable", gate, search=Certifiable(sigma=0.05), epsilon=0.001)
    assert gates["standard"].rejected == 0
    assert gates["hardened"].rejected > 700


@pytest.mark.parametrize("name", ["universal-patch", "transfer"])
def test_it_works_from_other_images_alone(name):
    others = demo_task().test.images[:, ::-1]
    instance, _, sent = attack(name, Gate(400), others=lambda: others)
    unchanged = np.mean((np.array(sent) == instance.source) & (instance.source > 0), axis=(1, 2, 3))
    assert unchanged.max() < np.mean(instance.source > 0) / 3
    with pytest.raises(ConfigError, match="other images"):
        attack(name, Gate(400), others=None)


def test_adversarial_training_resists_a_transfer_that_fools_the_plain_network(tmp_path, monkeypatch):
    monkeypatch.setenv("BLACKLIGHT_CACHE", str(tmp_path))
    monkeypatch.setattr(small_cnn, "_MAX_STEPS", 150)
    plain = load_task("mnist")
    robust, search = with_ensemble(plain, 0.2), Transfer(rounds=2)
    wins = dict.fromkeys((plain, robust), 0)
    for task in wins:
        for seed, pair in enumerate(task.pairs(12, 0)):
            instance = dataclasses.replace(task.instance(pair, "linf"), targeted=False, epsilon=0.2)
            oracle = GatedOracle(task.model, Gate(600), task.classes)
            wins[task] += (
                run_attack(search, oracle, instance, task.model, np.random.default_rng(seed)) is not None
            )
    assert wins[robust] + 3 <= wins[plain]
