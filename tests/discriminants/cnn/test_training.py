"""Training, which needs the extra."""

import json
from functools import cache

import numpy as np
import pytest
import yaml
from workflows import (
    changed_config,
    copy_run,
    read_csv,
    read_events,
    run_jobs,
    run_workflow,
    simulated_waveforms,
    write_config,
)

import naipsd
from naipsd.discriminants.cnn import ConvolutionalNetwork, network_inputs
from naipsd.discriminants.cnn.network import log_odds
from naipsd.discriminants.matching import EnergyMatching
from naipsd.evaluation.auc import auc_of, energy_matched_auc
from naipsd.evaluation.crossfit import fit_folds
from naipsd.evaluation.in_memory import scores_by_bin
from naipsd.evaluation.network_training import training_rows
from naipsd.pulses.containers import Pulses
from naipsd.pulses.prepare import measure, prepare
from naipsd.settings.cnn import Cnn
from naipsd.settings.further_methods import Photon, Svm
from naipsd.settings.paper_methods import Llr
from naipsd.settings.pulses import Integration, Waveforms
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

pytestmark = [pytest.mark.slow, pytest.mark.needs("cnn")]
BRIEF = Cnn(networks=1, max_steps=25)


def simulated(energy_kev, labels, pmts=2, **crystal):
    sample = simulate_crystal(energy_kev, labels, SimulatedCrystal(trace_ns=1200, **crystal), 2, pmts=pmts)
    measured = measure(sample.traces, sample.response, Integration())
    return prepare(sample.traces, measured, sample.response, Waveforms(), sample.kev_per_pe, with_cells=True)


@cache
def few_events():
    labels = np.arange(600) % 2
    return simulated(np.random.default_rng(1).uniform(15, 40, 600), labels), labels, np.arange(600) % 3


def test_numpy_gives_the_librarys_scores():
    import jax

    pulses, labels, _ = few_events()
    model = ConvolutionalNetwork.fit(pulses, labels, Cnn(networks=2))
    inputs = network_inputs(model.scaling, model.linear, pulses.cells, pulses.energy_kev)
    by_jax = [jax.jit(log_odds, static_argnums=0)(jax.numpy, layers, *inputs) for layers in model.networks]
    assert np.std(by_jax) > 0.5
    stored = ConvolutionalNetwork.load(model.save())
    assert stored.score(pulses) == pytest.approx(np.mean(by_jax, axis=0), abs=2e-5)


def test_training_follows_the_seed_and_not_the_threads():
    pulses, labels, folds = few_events()

    def scores(settings, threads):
        models = fit_folds(
            ConvolutionalNetwork, pulses, labels, folds, 3, settings, nested=False, threads=threads
        )
        return [model.score(pulses) for model in models.values()]

    assert np.array_equal(scores(BRIEF, 1), scores(BRIEF, 3))
    assert not np.array_equal(scores(BRIEF, 1), scores(BRIEF.model_copy(update={"seed": 1}), 1))


def test_a_folds_labels_have_no_part_in_its_scores_even_through_the_svm():
    pulses, labels, folds = few_events()
    settings = {"lnmt": None, "llr": Llr(), "photon": Photon(), "svm": Svm(penalty=1), "cnn": BRIEF}
    flipped = labels ^ ((folds == 0) & (np.arange(600) < 200))
    (before,) = scores_by_bin(pulses, labels, folds, [np.arange(600)], settings)
    (after,) = scores_by_bin(pulses, flipped, folds, [np.arange(600)], settings)
    for name in ("cnn", "svm"):
        same = before[name].held_out == after[name].held_out
        assert same[folds == 0].all()
        assert not same[folds != 0].any()


def test_with_nothing_to_learn_it_stops_early():
    pulses, labels, _ = few_events()
    model = ConvolutionalNetwork.fit(pulses, np.random.default_rng(3).permutation(labels), Cnn())
    assert max(curve[-1, 0] for curve in model.curves) < Cnn().max_steps / 3


def test_it_finds_a_rise_that_the_mean_time_misses_on_one_pmt_with_nuclear_recoils_the_slower():
    rng = np.random.default_rng(4)
    labels = np.arange(6000) % 2
    shapes = {
        "electron_shape": {"rise_ns": 3, "fast_decay_ns": 230, "slow_fraction": 0},
        "nuclear_shape": {"rise_ns": 30, "fast_decay_ns": 220, "slow_fraction": 0},
    }
    pulses = simulated(rng.uniform(20, 40, 6000), labels, pmts=1, shapes_merge_kev=0, **shapes)
    scores = ConvolutionalNetwork.fit(pulses[:3000], labels[:3000], Cnn(networks=1)).score(pulses[3000:])
    by_mean_time = auc_of((pulses.waveforms @ pulses.times_ns)[3000:], labels[3000:]).value
    assert auc_of(scores, labels[3000:]).value > 0.5 + abs(by_mean_time - 0.5) + 0.05


def test_the_layers_find_a_class_of_two_populations_that_no_linear_score_can():
    """Half of the nuclear recoils decay faster than electron recoils, and half more slowly."""
    rng = np.random.default_rng(6)
    labels = np.repeat([0, 1], 3000)
    pieces = [
        simulated(
            rng.uniform(10, 40, events),
            np.zeros(events, int),
            electron_shape={"rise_ns": 5, "fast_decay_ns": decay_ns, "slow_fraction": 0},
        )
        for events, decay_ns in ((3000, 230), (1500, 170), (1500, 310))
    ]
    pulses = Pulses.concatenate(pieces)
    even = np.arange(6000) % 2 == 0
    model = ConvolutionalNetwork.fit(pulses[even], labels[even], Cnn())
    unseen = pulses[~even]
    linear = network_inputs(model.scaling, model.linear, unseen.cells, unseen.energy_kev)[2]
    assert auc_of(model.score(unseen), labels[~even]).value > auc_of(linear, labels[~even]).value + 0.1


def test_one_pulse_shape_with_opposite_spectra_is_matched_to_one_half():
    rng = np.random.default_rng(5)
    labels = np.arange(24_000) % 2
    slope = rng.beta(1, 2.5, len(labels))
    pulses = simulated(np.where(labels, 3 + 12 * slope, 15 - 12 * slope), np.zeros_like(labels))
    model = ConvolutionalNetwork.fit(pulses[:6000], labels[:6000], Cnn())
    rows = 6000 + np.flatnonzero((pulses.energy_kev[6000:] > 4) & (pulses.energy_kev[6000:] < 14))
    matching = EnergyMatching.fit(pulses.energy_kev[rows], labels[rows], pulses.log_gain[rows])
    assert energy_matched_auc(model.score(pulses[rows]), matching).value == pytest.approx(0.5, abs=0.02)


def test_no_folds_labels_choose_the_training_events_of_another():
    folds = np.arange(9000) % 3
    labels = (np.arange(9000) % 50 == 0).astype(int)
    rows = training_rows({"fold": folds, "label": labels}, 3, 600)
    assert np.bincount(labels[rows]).tolist() == [300, 180]
    other = training_rows({"fold": folds, "label": labels ^ (folds == 0)}, 3, 600)
    assert np.array_equal(rows[folds[rows] > 0], other[folds[other] > 0])


def test_the_workflow_checks_draws_stores_and_applies_it(small_campaign, small_run, tmp_path):
    out = copy_run(small_run, tmp_path / "out")
    changes = {"methods": ["svm", "cnn"], "cnn": {"networks": 1, "max_events": 600}}
    config = changed_config(small_campaign, out, changes)
    run_workflow(config, out)
    results = out / "results"
    aucs = {
        (row["method"], row["e_low_kev"]): float(row["auc"])
        for row in read_csv(results / "auc.csv")
        if row["evaluation"] == "held_out"
    }
    assert aucs["cnn", "24.0"] > aucs["lnmt", "24.0"] - 0.03 > 0.8
    checks = [row for row in read_csv(results / "checks.csv") if row["method"] == "cnn"]
    assert {row["passed"] for row in checks if row["check"] == "shuffled_labels"} == {"true"}
    summary = json.loads((results / "cnn.json").read_text())
    assert summary["training_events"] <= 600 < summary["events"]
    assert np.isfinite(read_events(results / "scores.root")["cnn"]).all()
    assert "model 14 of 14" in (out / "logs" / "train_cnn.log").read_text()
    page = (results / "report.html").read_text()
    assert all(f"{kind}.pdf" in page for kind in ("learning_curves", "network_times"))
    assert read_events(results / "applied" / "search.root")["pass_cnn_90"].any()

    model = naipsd.load_model(results / "model.root")
    waveforms = simulated_waveforms()
    assert "cnn" in model.bins[0].states["svm"]["input_names"]
    everything = model.score(waveforms)
    for name in ("cnn", "svm"):
        assert np.array_equal(model.score(waveforms, methods=[name])[name], everything[name])


def test_it_is_matched_for_run_conditions_projected_and_given_limits(data, tmp_path):
    """Both classes are electron recoils, and only their afterglow differs."""
    runs = ["gammas\tnr\t", "hot_gammas\ter\t", "am241\tcalibration\tAm-241", "ba133\tcalibration\tBa-133"]
    rows = [f"{run}\t{data}/search/raw/{run.split()[0]}.bin" for run in runs]
    (tmp_path / "runs.tsv").write_text("\n".join(["run\tkind\tsource\tfiles", *rows]))
    config = yaml.safe_load((data / "search" / "config.yaml").read_text()) | {
        "methods": ["lnmt", "cnn"],
        "energy_bins_kev": [1, 4, 10],
        "cnn": {"networks": 1},
        "folds": {"count": 3},
        "brighter": {"events_per_bin": 300},
        "sensitivity": {"masses_gev": [50]},
    }
    out = run_jobs(write_config(tmp_path / "config.yaml", config), tmp_path, ["project", "sensitivity"])

    def cnn_rows(table):
        return [row for row in read_csv(out / "results" / table) if row["method"] == "cnn"]

    held_out, matched = (
        np.mean([float(row["auc"]) for row in cnn_rows("auc.csv") if row["evaluation"] == evaluation])
        for evaluation in ("held_out", "conditions_matched")
    )
    assert held_out > 0.53
    assert matched == pytest.approx(0.5, abs=0.03)
    # The last row of each method is that of the brighter crystal's highest bin.
    brighter = {row["method"]: float(row["auc"]) for row in read_csv(out / "results" / "brighter.csv")}
    assert brighter["cnn"] > brighter["lnmt"] - 0.02 > 0.6
    assert cnn_rows("sensitivity.csv")
