"""The recorded neutron source, and flawed detectors from an independent simulation."""

import json

import numpy as np
import pytest
import yaml
from workflows import (
    SMALL_CONFIG,
    SMALL_RUNS,
    SMALL_SIMULATION,
    job_warnings,
    read_csv,
    read_events,
    run_jobs,
    write_config,
)

import naipsd
from naipsd.calibration.energy_scale.lines import convert_anchor
from naipsd.evaluation.auc import auc_of
from naipsd.settings.load import merged

TRAINED = ["llr", "lc", "photon", "svm", "bdt"]


def analysed(folder, source, changes=None, runs=None, until=("evaluate", "tabulate_cuts")):
    config = merged(yaml.safe_load((source / "config.yaml").read_text()), changes or {})
    config["runs"] = str(source / "runs.tsv")
    if runs:
        rows = [f"{name}\t{kind}\t{of}\t{source}/raw/{name}.bin" for name, (kind, of) in runs.items()]
        (folder / "runs.tsv").write_text("\n".join(["run\tkind\tsource\tfiles", *rows]))
        config["runs"] = "runs.tsv"
    return run_jobs(write_config(folder / "config.yaml", config), folder, list(until)) / "results"


def mean_aucs(results, evaluation="held_out"):
    rows = [row for row in read_csv(results / "auc.csv") if row["evaluation"] == evaluation]
    means = {
        name: np.mean([float(row["auc"]) for row in rows if row["method"] == name])
        for name in dict.fromkeys(row["method"] for row in rows)
    }
    print(f"\n{evaluation}:", {name: round(float(auc), 4) for name, auc in means.items()})
    return means


def test_photoelectrons_lost_in_the_noise_need_no_setting(data, tmp_path):
    results = analysed(tmp_path, data / "low-gain", {"methods": ["lnmt", "photon"]}, until=["model"])
    aucs = mean_aucs(results)
    assert aucs["photon"] > max(aucs["lnmt"], 0.768)
    assert json.loads((results / "calibration.json").read_text())["light_yield_pe_per_kev"] is None
    assert np.isnan(read_events(results / "scores.root")["charge_pe"]).all()
    assert "cannot be counted" in (results / "summary.txt").read_text()
    assert job_warnings(tmp_path, "evaluate") == []
    hits = naipsd.read_hits(data / "low-gain" / "neutrons.root", waveforms=["waveform"])
    scored = naipsd.load_model(results / "model.root").score(hits.samples.reshape(len(hits), -1))
    assert scored["pass_photon_50"][scored["in_range"]].mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "given", [{}, {"photoelectron_height_adc": 0.65, "photoelectron_charge_adc": 2.2}], ids=["as is", "given"]
)
def test_the_recorded_neutron_source_beats_tail_over_total(data, tmp_path, given):
    results = analysed(tmp_path, data / "ambe", {"channels": {"crystal": {"PMT": given}}})
    held_out, matched = mean_aucs(results), mean_aucs(results, "energy_matched")
    assert min(held_out[name] for name in TRAINED) > 0.80
    assert max(held_out.values()) > 0.808
    assert matched == pytest.approx(held_out, abs=0.03)
    assert held_out["lnmt"] < 0.25
    failed = {
        row["check"]
        for row in read_csv(results / "checks.csv")
        if row["passed"] == "false" and row["severity"] == "warning"
    }
    assert failed == {"nuclear_purity"}


@pytest.mark.slow
def test_the_flawed_detector_comes_near_the_ceiling_with_true_energies(data, tmp_path):
    results = analysed(tmp_path, data / "rough")
    events, table = read_events(results / "scores.root"), read_csv(data / "rough" / "truth.csv")
    true_kev, ideal = np.zeros((2, len(events["run"])))
    for run in ("beam01", "beam02"):
        own = np.flatnonzero(events["run"] == run)
        truth = np.array(
            sorted(
                [float(row[key]) for key in ("timestamp_ns", "energy_kev", "ideal_llr")]
                for row in table
                if row["run"] == run
            )
        )
        _, true_kev[own], ideal[own] = truth[
            np.searchsorted(truth[:, 0], events["timestamp_ns"][own] - 2000)
        ].T
        for half in np.array_split(own[(true_kev[own] > 6) & (true_kev[own] < 28)], 2):
            ratio = events["energy_kev"][half].sum() / true_kev[half].sum()
            print(f"\n{run}: energy over truth {ratio:.3f}")
            assert ratio == pytest.approx(1, abs=0.03)
    place = np.digitize(events["energy_kev"], [5, 10, 15, 20, 25, 30, 35])
    ceiling = np.mean([auc_of(ideal[place == own], events["label"][place == own]).value for own in range(8)])
    print(f"ceiling {ceiling:.4f}")
    assert max(mean_aucs(results).values()) > ceiling - 0.030
    flow = read_csv(results / "cut_flow.csv")
    for kind in ("nuclear", "electron"):
        before, after = (
            sum(int(row[kind]) for row in flow if row["cut"] == cut) for cut in ("timing", "hardware_pileup")
        )
        assert after == before


def against(data, folder, nuclear, electron):
    runs = {
        nuclear: ("nr", ""),
        electron: ("er", ""),
        "am241": ("calibration", "Am-241"),
        "ba133": ("calibration", "Ba-133"),
    }
    folder.mkdir(exist_ok=True)
    results = analysed(folder, data / "search", runs=runs)
    return results, next(row for row in read_csv(results / "checks.csv") if row["check"] == "run_conditions")


@pytest.mark.slow
def test_afterglow_alone_is_named_and_matched_away(data, tmp_path):
    results, check = against(data, tmp_path, "gammas", "hot_gammas")
    assert check["passed"] == "false"
    assert "afterglow" in check["message"]
    assert max(mean_aucs(results).values()) > 0.53
    assert list(mean_aucs(results, "conditions_matched").values()) == pytest.approx([0.5] * 6, abs=0.03)


@pytest.mark.slow
def test_a_true_difference_survives_the_matching(data, tmp_path):
    alike, check = against(data, tmp_path / "alike", "neutrons", "gammas")
    assert check["passed"] == "true"
    hot, _ = against(data, tmp_path / "hot", "neutrons", "hot_gammas")
    fair = mean_aucs(alike, "conditions_matched")
    for name, auc in mean_aucs(hot, "conditions_matched").items():
        assert 0.72 < auc < fair[name] + 0.01


@pytest.mark.slow
def test_a_low_gain_beam_time_runs_from_its_sources_to_the_report(tmp_path):
    crystal = {"photoelectron_height_adc": [7, 10], "light_yield_pe_per_kev": 8}
    simulation = merged(SMALL_SIMULATION, {"crystal": crystal, "source_events": 2500})
    changes = {"simulation": simulation, "calibration": {"anchor_kev": 59.5}, "methods": ["lc", "photon"]}
    rows = [f"{run}\t{kind}\t{source}" for run, (kind, source) in SMALL_RUNS.items()]
    (tmp_path / "runs.tsv").write_text("\n".join(["run\tkind\tsource", *rows]))
    results = (
        run_jobs(write_config(tmp_path / "config.yaml", SMALL_CONFIG | changes), tmp_path, ["report"])
        / "results"
    )

    scale = json.loads((results / "calibration.json").read_text())
    assert (scale["counted"], scale["light_yield_pe_per_kev"], scale["anchor_kev"]) == (False, None, 59.5)
    applied, truth = (
        read_events(results / "applied" / "search.root"),
        read_csv(tmp_path / "simulated" / "search" / "truth.csv"),
    )
    true_kev = convert_anchor(np.median([float(row["energy_kev"]) for row in truth]), 662, 59.5)
    assert np.median(applied["energy_kev"]) == pytest.approx(true_kev, rel=0.07)
    assert applied["selected"][applied["in_range"]].mean() > 0.85
    aucs = mean_aucs(results)
    assert aucs["photon"] > max(aucs["lnmt"] - 0.01, 0.7)
    assert {row["anchor_kev"] for row in read_csv(results / "auc.csv")} == {"59.5"}
    assert "Photoelectrons cannot be counted here" in (results / "report.html").read_text()


@pytest.mark.slow
def test_echoes_and_coloured_noise_are_found_and_undone(data, tmp_path):
    results = analysed(tmp_path, data / "harsh", {"methods": ["lc", "photon"]}, until=["evaluate"])
    for fit in json.loads((results / "photoelectron.json").read_text())["fits"].values():
        assert fit["electronics"]["flaws"] == ["coloured noise", "undershoot or echo"]
    ceiling = 0.8884  # on the selected events, from benchmarks/against_truth.py
    assert mean_aucs(results)["photon"] > ceiling - 0.027
