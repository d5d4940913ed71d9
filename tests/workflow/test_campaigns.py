"""Whole analyses against the truth of simulated campaigns: the independent one, and a very different one."""

import json

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from workflows import read_csv, read_events, run_jobs

METHODS = ("lnmt", "llr", "lc", "photon", "svm", "bdt")


class Outcome:
    """The selected events, each with its row of the truth."""

    def __init__(self, out, truth_rows):
        self.results = out / "results"
        self.events = read_events(self.results / "scores.root")
        self.truth = {name: np.array([row[name] for row in truth_rows]) for name in truth_rows[0]}
        true_ns = self.truth["timestamp_ns"].astype(np.int64)
        self.row = np.zeros(len(self.events["label"]), int)
        for index, (run, time_ns) in enumerate(
            zip(self.events["run"], self.events["timestamp_ns"], strict=True)
        ):
            apart_ns = np.where(self.truth["run"] == run, np.abs(true_ns - time_ns), 1 << 60)
            self.row[index] = apart_ns.argmin()
            assert apart_ns.min() < 2000
        self.auc = read_csv(self.results / "auc.csv")

    def true(self, name):
        return self.truth[name][self.row]

    def bins(self):
        energy = self.events["energy_kev"]
        edges = dict.fromkeys((float(row["e_low_kev"]), float(row["e_high_kev"])) for row in self.auc)
        return [(energy >= low) & (energy < high) for low, high in edges]

    def mean_auc(self, scores):
        return np.mean([roc_auc_score(self.events["label"][rows], scores[rows]) for rows in self.bins()])

    def reported(self, method):
        return [
            float(row["auc"])
            for row in self.auc
            if (row["method"], row["evaluation"]) == (method, "held_out")
        ]


@pytest.fixture(scope="module")
def independent(data, made_once):
    out = made_once("campaign", lambda out: run_jobs(data / "campaign" / "config.yaml", out, ["evaluate"]))
    return Outcome(out, read_csv(data / "campaign" / "truth.csv"))


@pytest.fixture(scope="module")
def small(small_campaign, small_run):
    return Outcome(
        small_run,
        [row for run in ("007", "beam.2-b") for row in read_csv(small_campaign / f"{run}.truth.csv")],
    )


@pytest.fixture(params=["independent", "small"])
def outcome(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize(("label", "kind"), [(1, "elastic"), (0, "gamma")])
def test_both_samples_are_pure(outcome, label, kind):
    assert np.mean(outcome.true("kind")[outcome.events["label"] == label] == kind) >= 0.98


def test_most_recoils_are_kept_and_none_twice(outcome):
    energy = outcome.truth["energy_kev"].astype(float)
    recoils = np.flatnonzero((outcome.truth["kind"] == "elastic") & (energy >= 5) & (energy <= 30))
    assert np.isin(recoils, outcome.row[outcome.events["label"] == 1]).mean() >= 0.6
    assert len(set(outcome.row)) == len(outcome.row)
    assert (outcome.events["tagger"] == outcome.true("tagger")).all()


def test_the_energy_scale_is_right(outcome):
    true_kev = outcome.true("energy_kev").astype(float)
    clear_of_the_cuts = (true_kev > 8) & (true_kev < 30)
    ratio = outcome.events["energy_kev"][clear_of_the_cuts].sum() / true_kev[clear_of_the_cuts].sum()
    assert ratio == pytest.approx(1, abs=0.06)


def test_lnmt_is_as_good_as_the_true_mean_time(outcome):
    ideal = outcome.mean_auc(-outcome.true("mean_time_ns").astype(float))
    assert np.mean(outcome.reported("lnmt")) == pytest.approx(ideal, abs=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_the_table_follows_from_the_stored_scores(outcome, method):
    scores = outcome.events[method] * (-1 if method == "lnmt" else 1)
    assert np.isfinite(scores).all()
    expected = [roc_auc_score(outcome.events["label"][rows], scores[rows]) for rows in outcome.bins()]
    np.testing.assert_allclose(outcome.reported(method), expected, atol=1e-12)


def test_the_best_method_closes_half_the_gap_and_stays_below_the_ceiling(independent):
    ceiling = independent.mean_auc(independent.true("ideal_llr").astype(float))
    floor = np.mean(independent.reported("lnmt"))
    best = max(np.mean(independent.reported(method)) for method in METHODS)
    assert (best - floor) / (ceiling - floor) >= 0.5
    assert best <= ceiling + 0.003  # the paired error is about 0.002


def test_no_leak_is_found(outcome):
    checks = read_csv(outcome.results / "checks.csv")
    assert {"shuffled_labels", "below_chance", "fold_direction"} <= {row["check"] for row in checks}
    failed = [row for row in checks if row["passed"] != "true"]
    assert [row["message"] for row in failed if row["check"] == "shuffled_labels"] == []
    assert [row["message"] for row in failed if row["method"] in ("lnmt", "photon")] == []


def test_wide_bins_let_the_spectra_into_the_llr_and_the_run_says_so(small_run):
    assert "bias check energy_dependence failed for llr" in (small_run / "printed.txt").read_text()


def test_the_light_yield_is_found(independent, small):
    for outcome, true in ((independent, 1.8), (small, 3.0)):
        calibration = json.loads((outcome.results / "calibration.json").read_text())
        assert calibration["light_yield_pe_per_kev"] == pytest.approx(true, rel=0.1)
        for peak in calibration["peaks"]:
            assert {"source", "energy_kev", "position", "sigma", "chi2_ndf"} <= peak.keys()
