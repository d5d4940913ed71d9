"""Neutron runs with gamma rays in them."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import yaml
from figures import Page
from purity_toys import mixed_bin
from pydantic import ValidationError
from scipy import optimize, special
from sklearn.metrics import roc_auc_score
from workflows import job_warnings, read_csv, read_events, run_jobs, write_config

from naipsd.evaluation.auc import auc_of
from naipsd.evaluation.purity import TaggedBin, purities
from naipsd.evaluation.purity_likelihood import PURITY_GRID, _profile
from naipsd.evaluation.unmixing import PurityEstimate, Unmixing, nuclear_weights
from naipsd.evaluation.working_points import working_point
from naipsd.settings.evaluation import Evaluation

FIT = Evaluation(nuclear_purity="fit")


def bins_of(true_purities, events, seed, **options):
    rng = np.random.default_rng(seed)
    edges_kev = np.linspace(5, 11, len(true_purities) + 1)
    return [
        mixed_bin(*edges, purity, events, rng, **options)[0]
        for edges, purity in zip(pairwise(edges_kev), true_purities, strict=True)
    ]


def column(results, name):
    return [result.row[name] for result in results]


def test_the_profile_likelihood_equals_a_plain_minimisation():
    pure, mixed = np.array([[60.0, 50, 40, 25, 10, 2], [25, 22, 25, 35, 45, 55]])
    scores = np.linspace(-1.5, 1.5, 6)
    electron, both = _profile(pure, mixed, scores)[:, 1]

    def plain(values, purity):
        electron, nuclear = (special.softmax(values[1:] + slope * scores) for slope in (0, values[0]))
        return -(pure @ np.log(electron) + mixed @ np.log((1 - purity) * electron + purity * nuclear))

    for place in (100, 130, 199):
        best = optimize.minimize(plain, np.ones(7), args=(PURITY_GRID[place],)).fun
        assert electron[place] @ pure + both[place] @ mixed == pytest.approx(-best, abs=0.05)


@pytest.mark.parametrize("slope", [0, 2])
def test_unlike_purities_are_found_whatever_the_spectra(slope):
    true_purities = [0.9, 0.4, 0.65]
    results = purities(bins_of(true_purities, 1500, 1, slope=slope), FIT)
    pulls = np.subtract(column(results, "nuclear_share"), true_purities) / column(results, "error")
    assert np.abs(pulls).max() < 2.5
    assert column(results, "status") == ["fitted"] * 3
    assert all(result.check.passed for result in results)


def test_bins_that_agree_lend_each_other_their_events():
    results = purities(bins_of([0.6] * 4, 300, 2), FIT)
    assert np.mean(column(results, "error")) < 0.75 * np.mean(column(results, "bin_error"))


def test_a_purity_that_the_scores_cannot_fix_is_not_given():
    (bin_,) = bins_of([0.0], 500, 3)
    (result,) = purities([bin_], FIT)
    assert np.isnan(result.row["nuclear_share"]) and result.row["status"] == "not fixed"
    assert result.labelled is None and result.row["labelled_share"] == 1
    assert not result.check.passed and "not corrected" in result.check.message

    borrowing = purities([bin_, *bins_of([0.6] * 3, 600, 4)], FIT)[0]
    assert borrowing.row["status"] == "from other bins" and not borrowing.check.passed


@pytest.mark.parametrize(
    ("true", "given", "complaint"),
    [
        (1, 1, ""),
        (0.6, 0.6, ""),
        (0.7, 1, "two populations"),
        (0.9, 0.6, "Correct evaluation.nuclear_purity"),
    ],
)
def test_a_given_purity_is_used_and_checked(true, given, complaint):
    (result,) = purities(bins_of([true], 1500, 5), Evaluation(nuclear_purity=given))
    assert (result.row["nuclear_share"], result.row["error"]) == (given, 0)
    assert (result.labelled is None) == (given == 1)
    assert result.check.passed == (not complaint) and complaint in result.check.message


@pytest.mark.parametrize(("separation", "width"), [(0.5, 1.05), (1, 1.1), (2, 1.2)])
def test_a_wider_nuclear_distribution_or_wild_scores_are_not_taken_for_two_populations(separation, width):
    rng = np.random.default_rng(6)
    labels = np.repeat([1, 0], 30_000)
    scores = rng.normal(separation * labels, np.where(labels, width, 1))
    scores[::200] = 100 * rng.standard_cauchy(300)
    (result,) = purities([TaggedBin({"llr": scores}, labels, np.ones(60_000), labels == 1)], Evaluation())
    assert result.check.passed


def test_a_beams_recoils_count_as_pure_beside_those_of_a_source():
    (source,) = bins_of([0.5], 2000, 7)
    (beam,) = bins_of([1], 2000, 8)
    beam = replace(beam, from_source=np.zeros(4000, bool))
    both = TaggedBin(
        scores={"photon": np.concatenate([source.scores["photon"], beam.scores["photon"]])},
        labels=np.concatenate([source.labels, beam.labels]),
        energy_kev=np.concatenate([source.energy_kev, beam.energy_kev]),
        from_source=np.concatenate([source.from_source, beam.from_source]),
    )
    together, alone = purities([both, beam], FIT)
    assert together.row["nuclear_share"] == pytest.approx(0.5, abs=0.05)
    assert together.labelled.value == pytest.approx((1 + together.row["nuclear_share"]) / 2)
    assert (alone.row["status"], alone.labelled, alone.check) == ("no nr events", None, None)


@pytest.mark.parametrize("slope", [0, 2])
def test_corrected_figures_are_those_of_the_true_nuclear_recoils(slope):
    bin_, nuclear = mixed_bin(4, 10, 0.6, 30_000, np.random.default_rng(9), slope)
    scores = bin_.scores["photon"] - 300 * bin_.energy_kev
    labels = bin_.labels
    known = nuclear | (labels == 0)
    truth = roc_auc_score(labels[known], scores[known])
    unmixing = Unmixing.of(labels, bin_.energy_kev, PurityEstimate(0.6))
    assert unmixing.auc(scores).value == pytest.approx(truth, abs=0.01)
    assert auc_of(scores, labels).value < truth - 0.08
    roc = unmixing.roc(scores)
    assert np.trapezoid(roc.true_positive, roc.false_positive) == pytest.approx(truth, abs=0.01)
    assert nuclear_weights(labels, bin_.energy_kev, 0.6) @ scores == pytest.approx(
        scores[nuclear].mean(), abs=0.03 * scores.std()
    )
    for method, sign in (("photon", 1), ("lnmt", -1)):
        for target in (0.5, 0.9):
            point = working_point(method, sign * scores, labels, target, unmixing=unmixing)
            assert np.mean(scores[nuclear] >= sign * point["threshold"]) == pytest.approx(target, abs=0.015)
            assert point["acceptance_low"] < target <= point["acceptance"] < point["acceptance_high"]


def test_a_purity_of_one_changes_nothing():
    (bin_,) = bins_of([1], 200, 10)
    scores = bin_.scores["photon"]
    unmixing = Unmixing.of(bin_.labels, bin_.energy_kev, PurityEstimate(1.0))
    plain = auc_of(scores, bin_.labels)
    unmixed = unmixing.auc(scores)
    assert (unmixed.value, unmixed.total_error) == pytest.approx((plain.value, plain.total_error))
    assert unmixing.threshold(scores, 0.9) == working_point("photon", scores, bin_.labels, 0.9)["threshold"]


@pytest.mark.parametrize("given", [0, 1.2, 60, "fitted", True])
def test_a_purity_that_is_no_fraction_gets_one_message(given):
    with pytest.raises(ValidationError, match="fraction above 0 and up to 1, or fit") as raised:
        Evaluation(nuclear_purity=given)
    assert raised.value.error_count() == 1


def analysed(tmp_path, config_path, sheet, rules):
    (tmp_path / "runs.tsv").write_text(
        "run\tkind\tsource\tfiles\n" + "".join("\t".join(row) + "\n" for row in sheet)
    )
    config = yaml.safe_load(config_path.read_text())
    config |= {"methods": ["lnmt", "photon"], "evaluation": {"nuclear_purity": "fit"}}
    run_jobs(write_config(tmp_path / "config.yaml", config), tmp_path, rules)
    return tmp_path / "results"


@pytest.mark.slow
def test_a_simulated_run_of_which_three_fifths_are_nuclear(data, tmp_path):
    runs = [("mixed", "nr", ""), ("gammas", "er", ""), ("neutrons", "untagged", "")]
    runs += [("am241", "calibration", "Am-241"), ("ba133", "calibration", "Ba-133")]
    sheet = [(*run, str(data / "search" / "raw" / f"{run[0]}.bin")) for run in runs]
    results = analysed(tmp_path, data / "search" / "config.yaml", sheet, ["report"])

    purity_rows = read_csv(results / "purity.csv")
    assert [float(row["nuclear_share"]) for row in purity_rows[3:]] == pytest.approx([0.6] * 3, abs=0.05)
    assert purity_rows[0]["status"] == "from other bins"
    assert any("to fix the nuclear share" in message for message in job_warnings(tmp_path, "evaluate"))
    assert Page(results / "report.html").tables["purity"][-1][2] == "fitted"

    pure = read_events(results / "applied" / "neutrons.root")
    tagged = read_events(results / "scores.root")
    assert 0.44 <= pure["pass_photon_50"][pure["selected"] & (pure["energy_kev"] > 4)].mean() <= 0.56
    rows = [row for row in read_csv(results / "auc.csv") if row["evaluation"] == "purity_corrected"]
    for row in [row for row in rows if row["method"] == "photon"][3:]:
        nuclear, electron = (
            events["photon"][
                kept
                & (events["energy_kev"] >= float(row["e_low_kev"]))
                & (events["energy_kev"] < float(row["e_high_kev"]))
            ]
            for events, kept in ((pure, pure["in_range"]), (tagged, tagged["label"] == 0))
        )
        assert float(row["auc"]) == pytest.approx(np.mean(nuclear[:, None] > electron), abs=0.03)


@pytest.mark.slow
def test_the_recorded_ambe_run_agrees_with_its_bands_of_tail_over_total(data, tmp_path):
    sheet = [
        (kind, kind, "", str(data / "ambe" / f"EJ309Waveforms_{source}.adaq.root"))
        for kind, source in (("nr", "AmBe"), ("er", "Na22"))
    ]
    results = analysed(tmp_path, data / "ambe" / "config.yaml", sheet, ["evaluate"])
    fitted = [float(row["nuclear_share"]) for row in read_csv(results / "purity.csv")]
    assert fitted[3:] == pytest.approx([0.62, 0.69, 0.68], abs=0.05)
    points = [row for row in read_csv(results / "working_points.csv") if row["method"] == "lnmt"]
    assert {row["nuclear_side"] for row in points} == {"above"}
    assert max(float(row["leakage"]) for row in points[-6:]) < 0.05
    assert "the slower class" in (results / "summary.txt").read_text()
