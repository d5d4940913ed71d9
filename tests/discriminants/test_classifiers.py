import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from photon_toys import pulses_from, summed, toy, two_decays
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from naipsd.discriminants.bdt import BoostedTrees
from naipsd.discriminants.photon import PhotonLikelihood
from naipsd.discriminants.stacking import training_weights
from naipsd.discriminants.svm import SupportVectorMachine
from naipsd.pulses.shape_variables import shape_variables
from naipsd.settings.further_methods import Bdt, Photon, Svm

both = pytest.mark.parametrize(("method", "settings"), [(SupportVectorMachine, Svm()), (BoostedTrees, Bdt())])


def events(count, seed, *, photon=1.0, lnmt=0.0, width=1.0):
    """`photon` and `lnmt` are separations in standard deviations; nuclear `x1` is `width` times as wide."""
    rng = np.random.default_rng(seed)
    labels = np.arange(count) % 2
    noise = rng.normal(size=(5, count))
    seen = noise[0] + photon * (labels - 0.5)
    variables = {
        "photon": max(photon, 0.3) * seen,
        "lnmt": 5 - 0.1 * (seen + noise[1] + lnmt * labels),
        "llr": 20 * (seen + 2 * noise[2]),
        "x1": noise[3] * np.where(labels, width, 1),
        "x2": noise[4],
    }
    return pulses_from([[]] * count, energy_kev=rng.uniform(5, 10, count)).with_variables(variables), labels


@both
def test_few_events_cost_little(method, settings):
    fresh, labels = events(5000, 0)
    aucs = [
        roc_auc_score(labels, method.fit(*events(300, seed), settings).score(fresh)) for seed in range(1, 11)
    ]
    assert np.mean(aucs) > roc_auc_score(labels, fresh.variables["photon"]) - 0.003


@both
def test_a_useless_photon_score_gives_way_to_a_better_input(method, settings):
    fresh, labels = events(5000, 0, photon=0, lnmt=1.5)
    scores = method.fit(*events(300, 1, photon=0, lnmt=1.5), settings).score(fresh)
    assert roc_auc_score(labels, scores) > roc_auc_score(labels, -fresh.variables["lnmt"])


@both
@pytest.mark.parametrize(
    "spoil",
    [
        lambda photon, noise: -photon,
        lambda photon, noise: 200 * (noise - photon),
        lambda photon, noise: 1e4 + 300 * photon,
        lambda photon, noise: 1e-4 * photon,
        lambda photon, noise: np.exp(3 * noise),
        lambda photon, noise: 0 * photon,
    ],
    ids=["reversed", "reversed and huge", "huge", "tiny", "long-tailed noise", "constant"],
)
@pytest.mark.parametrize("lnmt_sign", [1, -1])
def test_a_broken_photon_score_does_not_drag_it_below_the_best_input(method, settings, spoil, lnmt_sign):
    def spoiled(count, seed):
        pulses, labels = events(count, seed, lnmt=1.0)
        photon = spoil(pulses.variables["photon"], np.random.default_rng(seed + 50).normal(size=count))
        return pulses.with_variables({"photon": photon, "lnmt": lnmt_sign * pulses.variables["lnmt"]}), labels

    fresh, labels = spoiled(4000, 0)
    best = max(abs(roc_auc_score(labels, fresh.variables[name]) - 0.5) for name in ("photon", "lnmt", "llr"))
    scores = method.fit(*spoiled(1000, 1), settings).score(fresh)
    assert roc_auc_score(labels, scores) > 0.5 + best - 0.005
    assert 1 < scores.std() < 2.5  # log-odds, for a separation of 1.4


@both
def test_a_sound_photon_score_is_given_back_exactly(method, settings):
    pulses, labels = events(600, 1)
    assert np.array_equal(method.fit(pulses, labels, settings).score(pulses), pulses.variables["photon"])


@both
def test_a_state_of_the_first_release_starts_from_the_photon_score(method, settings):
    pulses, labels = events(2000, 1, width=3)
    model = method.fit(pulses, labels, settings)
    inputs = method.load({name: item for name, item in model.save().items() if name != "input_line"}).inputs
    start, features = inputs(pulses)
    assert start == pytest.approx(pulses.variables["photon"] + features @ inputs.coefficients)


def test_the_trees_split_a_feature_at_no_more_places_than_it_has_bins():
    settings = Bdt(min_split_chi2=0, min_leaf_events=5, depth=5)
    model = BoostedTrees.fit(*events(2000, 1, width=3), settings)
    assert 20 < max(len(set(model.value[model.feature == feature])) for feature in range(5)) < 32


@both
def test_it_finds_what_no_linear_combination_can(method, settings):
    fresh, labels = events(5000, 0, width=3)
    linear = roc_auc_score(labels, fresh.variables["photon"])
    best = roc_auc_score(labels, fresh.variables["photon"] + fresh.variables["x1"] ** 2 * (1 - 1 / 9) / 2)
    auc = roc_auc_score(labels, method.fit(*events(4000, 1, width=3), settings).score(fresh))
    assert auc - linear > 0.8 * (best - linear) > 0.05


@both
def test_shape_variables_help_where_a_class_has_more_than_one_shape(method, settings):
    def with_fast_events(energy_kev, nuclear, count, rng):
        times_ns = two_decays(energy_kev, nuclear, count, rng)
        times_ns *= 0.4 if not nuclear and rng.random() < 0.15 else 1
        return np.where(
            rng.random(count) < (0.07 if nuclear else 0.15), rng.exponential(1500, count), times_ns
        )

    pulses, labels, _ = toy(16_000, 1, with_fast_events, (20, 25))
    training = slice(8000)
    fresh = slice(8000, None)
    photon = PhotonLikelihood.fit(pulses[training], labels[training], Photon()).score(pulses)
    lnmt = np.log(summed(pulses.photons, pulses.photons.time_ns) / summed(pulses.photons))
    shapes = shape_variables(pulses)

    def auc_with(*names):
        given = pulses.with_variables(
            {"photon": photon, "lnmt": lnmt} | {name: shapes[name] for name in names}
        )
        scores = method.fit(given[training], labels[training], settings).score(given[fresh])
        return roc_auc_score(labels[fresh], scores)

    assert auc_with() > roc_auc_score(labels[fresh], photon[fresh]) + 0.03
    assert auc_with(*shapes) > max(auc_with(), auc_with("x1", "x2")) + 0.002


@both
def test_it_does_not_learn_the_spectra(method, settings):
    pulses, _ = events(6000, 1, photon=0)
    labels = (np.random.default_rng(2).random(6000) < expit(7 - pulses.energy_kev)).astype(int)
    pulses = pulses.with_variables({"x2": pulses.energy_kev})
    assert roc_auc_score(labels, -pulses.energy_kev) > 0.8
    assert roc_auc_score(labels, method.fit(pulses, labels, settings).score(pulses)) == pytest.approx(
        0.5, abs=0.03
    )


@both
def test_scores_of_unlike_trainings_have_one_scale(method, settings):
    fresh = events(3000, 0, width=3)[0]
    pulses, labels = events(8000, 1, width=3)
    lopsided = np.flatnonzero((labels == 0) | (np.arange(8000) < 2000))
    one = method.fit(*events(4000, 2, width=3), settings).score(fresh)
    other = method.fit(pulses[lopsided], labels[lopsided], settings).score(fresh)
    assert abs(np.median(one - other)) < 0.15 * one.std()
    assert other.std() == pytest.approx(one.std(), rel=0.2)


@both
def test_saving_refitting_and_other_events_change_no_score(method, settings, tmp_path):
    training = events(2000, 1, width=3)
    fresh = events(5000, 0)[0]
    model = method.fit(*training, settings)
    scores = model.score(fresh)
    assert not np.array_equal(scores, model.inputs(fresh)[0])
    np.savez(tmp_path / "model.npz", allow_pickle=False, **model.save())
    assert np.array_equal(method.load(dict(np.load(tmp_path / "model.npz"))).score(fresh), scores)
    assert np.array_equal(method.fit(*training, settings).score(fresh), scores)
    assert np.array_equal(model.score(fresh[4500:4501]), scores[4500:4501])
    assert len(model.score(fresh[:0])) == 0


def test_scoring_needs_no_training_library():
    code = (
        "import sys, naipsd.discriminants.svm, naipsd.discriminants.bdt;"
        "sys.exit('sklearn' in sys.modules or 'lightgbm' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_table_of_nodes_scores_as_lightgbm_does(monkeypatch):
    import lightgbm

    boosters = []
    dump = lightgbm.Booster.dump_model
    monkeypatch.setattr(lightgbm.Booster, "dump_model", lambda self: boosters.append(self) or dump(self))
    model = BoostedTrees.fit(*events(2000, 1, width=3), Bdt(min_split_chi2=0))
    fresh = events(500, 0)[0]
    start, features = model.inputs(fresh)
    assert len(model.roots) == Bdt().trees
    assert model.score(fresh) - start == pytest.approx(
        boosters[0].predict(features, raw_score=True), abs=1e-9
    )


def test_the_svm_agrees_with_an_exact_kernel_machine():
    from sklearn.svm import SVC

    (pulses, labels) = events(1500, 1, width=3)
    (fresh, fresh_labels) = events(3000, 0, width=3)
    model = SupportVectorMachine.fit(pulses, labels, Svm())
    exact = SVC().fit(model.inputs(pulses)[1], labels, training_weights(pulses.energy_kev, labels))
    exact_auc = roc_auc_score(fresh_labels, exact.decision_function(model.inputs(fresh)[1]))
    assert roc_auc_score(fresh_labels, model.score(fresh)) == pytest.approx(exact_auc, abs=0.015)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        (SupportVectorMachine, Svm()),
        (SupportVectorMachine, Svm(penalty=100, landmarks=1, max_events=10)),
        (BoostedTrees, Bdt()),
        (BoostedTrees, Bdt(min_split_chi2=0, min_leaf_events=1, depth=1)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_score_is_finite(method, settings):
    few, labels = events(40, 1)
    constant = few.with_variables(dict.fromkeys(few.variables, np.full(40, 0.1)))
    far = few.with_variables({name: 1e12 * values for name, values in few.variables.items()})
    trainings = [
        (few, labels),
        events(40, 1, photon=30),
        events(40, 1, photon=0, lnmt=100),
        (constant, labels),
        (replace(few, energy_kev=np.where(labels, 5.0, 9.0)), labels),
        (few, np.ones(40, int)),
        (few[:2], labels[:2]),
        (few[:0], labels[:0]),
    ]
    for training in trainings:
        model = method.fit(*training, settings)
        assert np.isfinite(model.score(few)).all() and np.isfinite(model.score(far)).all()
