"""Simulated searches whose pulse shape changes, from raw files to the nuclear fit."""

import numpy as np
import pytest
from workflows import (
    CHECKOUT,
    SMALL_CONFIG,
    SMALL_SIMULATION,
    job_warnings,
    read_csv,
    read_events,
    run_jobs,
    write_config,
)

from naipsd.settings.load import merged
from naipsd.storage.crystal import read_response
from naipsd.storage.rootfiles import open_root, read_record

pytestmark = pytest.mark.slow

BRIGHT = {
    "digitiser": {"format": "pixie16"},
    "channels": {"crystal": {"PMT1": {"board": 2, "channel": 0}, "PMT2": {"board": 2, "channel": 1}}},
    "energy_bins_kev": [1, 2, 3, 4, 6, 8, 10],
    "methods": ["lnmt", "photon"],
    "calibration": {"light_yield_pe_per_kev": 11},
    "simulation": {
        "crystal_events": 12_000,
        "crystal_energy_kev": [0.6, 20],
        "untagged_nuclear_fraction": 0,
        "crystal": {"light_yield_pe_per_kev": 11, "shapes_merge_kev": 0},
    },
}


def analysed(folder, runs, changes, rule):
    sheet = "".join(f"{run},{kind}\n" for run, kind in runs.items())
    config = write_config(folder / "config.yaml", merged(BRIGHT, changes))
    (folder / "runs.tsv").write_text(f"run,kind\n{sheet}")
    return run_jobs(config, folder, [rule])


@pytest.fixture(scope="module")
def model(made_once):
    def train(folder):
        analysed(folder, {"neutrons": "nr", "gammas": "er"}, {}, "model")

    return made_once("bright model", train) / "results" / "model.root"


def search(folder, model, runs, **simulation):
    if "warm" in runs:
        simulation["conditions"] = {"warm": {"decay_time": 0.96}}
    changes = {"model": str(model), "simulation": simulation}
    analysed(folder, dict.fromkeys(runs, "untagged"), changes, "nuclear_fraction")
    return read_csv(folder / "results" / "nuclear_fraction.csv")


def leakage(folder, run):
    events = read_events(folder / "results" / "applied" / f"{run}.root")
    return events["pass_photon_90"][events["selected"]].mean()


def test_a_warm_run_of_gamma_rays_is_no_signal_and_keeps_its_working_points(model, tmp_path):
    rows = search(tmp_path, model, ["steady", "warm"])
    assert {(row["result"], row["status"], row["decay_time"]) for row in rows} == {
        ("limit", "ok", "measured")
    }
    corrections = {row["run"]: float(row["mean_time_correction"]) for row in rows}
    assert corrections["steady"] == 0
    assert -0.035 < corrections["warm"] < -0.02
    assert leakage(tmp_path, "warm") == pytest.approx(leakage(tmp_path, "steady"), abs=0.025)
    for job in ("apply/warm", "check_runs", "nuclear_fraction"):
        assert job_warnings(tmp_path, job) == []


def test_a_true_tenth_is_found_in_a_warm_run(model, tmp_path):
    rows = search(tmp_path, model, ["warm"], untagged_nuclear_fraction=0.1)
    rows = [row for row in rows if row["method"] == "photon"]
    assert rows[-1]["result"] == "signal"
    # Bright events of two shapes must not pass for an echo.
    assert not any(pmt.distortion for pmt in read_response(tmp_path / "results" / "photoelectron.json").pmts)
    for row in rows:
        width = float(row["fraction_high"]) - float(row["fraction_low"])
        assert float(row["fraction"]) == pytest.approx(0.1, abs=1.25 * width)


def test_surface_events_are_no_signal(model, tmp_path):
    rows = search(tmp_path, model, ["steady"], untagged_surface_fraction=0.07)
    assert {row["result"] for row in rows} == {"limit"}
    assert sum(float(row["fast_events"]) for row in rows) > 0


def test_a_released_model_keeps_its_scores_in_a_warm_run_and_says_so(tmp_path):
    stored = CHECKOUT / "tests" / "released" / "version-2" / "model.root"
    warm = {
        "crystal_events": 6000,
        "untagged_nuclear_fraction": 0,
        "conditions": {"warm": {"decay_time": 0.94}},
    }
    settings = SMALL_CONFIG | {"model": str(stored), "simulation": SMALL_SIMULATION | warm}
    config = write_config(tmp_path / "config.yaml", settings)
    (tmp_path / "runs.tsv").write_text("run,kind\nwarm,untagged\n")
    rows = read_csv(run_jobs(config, tmp_path, ["nuclear_fraction"]) / "results" / "nuclear_fraction.csv")
    assert {(row["result"], float(row["mean_time_correction"])) for row in rows} == {("limit", 0)}
    (warning,) = job_warnings(tmp_path, "nuclear_fraction")
    assert "not corrected for it" in warning


def test_the_demos_faint_bins_hold_the_truth_or_say_why_not(demo_run):
    """A quarter of what is selected at 2-5 keV is PMT noise."""
    truth = read_csv(demo_run / "simulated" / "mixture" / "truth.csv")
    true_ns = np.array([float(row["timestamp_ns"]) for row in truth])
    events = read_events(demo_run / "results" / "applied" / "mixture.root")
    label = np.array([int(row["label"]) for row in truth])
    label = label[np.abs(events["timestamp_ns"][:, None] - true_ns).argmin(axis=1)]
    rows = [
        row for row in read_csv(demo_run / "results" / "nuclear_fraction.csv") if row["method"] == "photon"
    ]
    assert rows[0]["status"] == "noise may not be separated"
    for row in rows:
        low_kev, high_kev = float(row["e_low_kev"]), float(row["e_high_kev"])
        in_bin = label[
            events["selected"] & (events["energy_kev"] >= low_kev) & (events["energy_kev"] < high_kev)
        ]
        best, low, high = (float(row[f"nuclear_{end}"]) for end in ("events", "low", "high"))
        assert best - 2 * (best - low) <= np.count_nonzero(in_bin == 1) <= best + 2 * (high - best)
        if low_kev < 10:
            assert np.count_nonzero(in_bin == -1) <= float(row["most_noise"])


@pytest.mark.parametrize("version", [2, 3])
def test_a_model_from_clean_electronics_gets_no_restoring_filter(small_run, tmp_path, version):
    folder = CHECKOUT / "tests" / "released" / "version-2" if version == 2 else small_run / "results"
    crystal = SMALL_SIMULATION["crystal"] | {
        "electronics": {"reflection_fraction": 0.15, "reflection_ns": 60}
    }
    settings = SMALL_CONFIG | {
        "model": str(folder / "model.root"),
        "calibration": {"light_yield_pe_per_kev": 3},
        "simulation": SMALL_SIMULATION | {"crystal": crystal, "crystal_events": 2500},
    }
    config = write_config(tmp_path / "config.yaml", settings)
    (tmp_path / "runs.tsv").write_text("run,kind\nsearch,untagged\n")
    results = run_jobs(config, tmp_path, ["apply"]) / "results"
    assert any(pmt.distortion for pmt in read_response(results / "photoelectron.json").pmts)
    with open_root(results / "applied" / "search.root") as file:
        assert [
            pmt["distortion"] for pmt in read_record(file, "applied")["detector"]["response"]["pmts"]
        ] == [None] * 2
    warnings = job_warnings(tmp_path, "apply/search")
    assert any("but not in its training" in text for text in warnings) == (version == 3)
