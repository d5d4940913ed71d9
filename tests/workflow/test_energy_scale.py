"""The energy in the applied trees of simulated searches whose gain and light change."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import trim_mean
from workflows import (
    SMALL_CONFIG,
    SMALL_SIMULATION,
    job_warnings,
    read_csv,
    read_events,
    run_jobs,
    session_of,
    write_config,
    write_sheet,
)

import naipsd
from naipsd.settings.config import Config
from naipsd.settings.load import merged
from naipsd.simulation.campaign import simulate_run
from naipsd.storage.modelfile import write_model
from naipsd.storage.rootfiles import read_events as read_columns
from naipsd.storage.surveys import read_survey


def write_search(folder, model, conditions, settings=None, **simulation):
    """Simulates a run of the small campaign's crystal for each of the `conditions`, in their order."""
    simulation = SMALL_SIMULATION | {"crystal_events": 1500, "conditions": conditions} | simulation
    config = Config.model_validate(SMALL_CONFIG | {"simulation": simulation})
    apparatus = config.simulation, config.digitiser, config.channels, config.beam
    for run in conditions:
        simulate_run(run, "untagged", None, *apparatus, [folder / f"{run}.bin"], folder / f"{run}.csv")
    write_sheet(folder / "runs.tsv", dict.fromkeys(conditions, ("untagged", "")), "{run}.bin")
    changes = {"model": str(model), "methods": ["lnmt"], **(settings or {})}
    return write_config(folder / "config.yaml", merged(SMALL_CONFIG, changes))


def measured_over_true(events, truth, light=1.0):
    """From 10 to 28 keV. It is taken per true photoelectron, which leaves out their Poisson noise."""
    true_ns = np.array([int(row["timestamp_ns"]) for row in truth])
    true_kev = np.array([float(row["energy_kev"]) for row in truth])
    true_pe = np.array([float(row["photoelectrons"]) for row in truth])
    rows = np.searchsorted(events["timestamp_ns"], true_ns - 2000).clip(max=len(events["timestamp_ns"]) - 1)
    used = (np.abs(events["timestamp_ns"][rows] - true_ns) < 2000) & (true_kev > 10) & (true_kev < 28)
    ratios = events["energy_kev"][rows[used]] / (true_pe[used] / light)
    return trim_mean(ratios, 0.05)  # some events have a second pulse


def scales(folder, conditions):
    return np.array(
        [
            measured_over_true(
                read_events(folder / "results" / "applied" / f"{run}.root"),
                read_csv(folder / f"{run}.csv"),
                changes.get("light", 1.0),
            )
            for run, changes in conditions.items()
        ]
    )


def drifting(runs):
    """The names are not in the order of the sheet."""
    gains = 1 + 0.03 * np.sin(2 * np.pi * np.arange(runs) / runs)
    return {f"day{index}": {"gain": [float(gain)]} for index, gain in enumerate(gains)}


@pytest.mark.slow
def test_a_gain_that_moves_by_three_percent_leaves_the_energy(small_run, tmp_path):
    conditions = drifting(24)
    run_jobs(write_search(tmp_path, small_run / "results" / "model.root", conditions), tmp_path, ["apply"])
    found = scales(tmp_path, conditions)
    gains = [changes["gain"][0] for changes in conditions.values()]
    assert np.std(found / found.mean()) < 0.005  # 0.3% of this is the noise of 600 events
    assert abs(np.polyfit(gains, found / found.mean(), 1)[0]) * 0.03 < 0.003
    assert not any(job_warnings(tmp_path, f"monitor/{run}") for run in conditions)


@pytest.mark.slow
def test_lost_light_leaves_the_energy_and_the_bins(small_run, tmp_path):
    conditions = {"new": {}, "older": {"light": 0.93, "gain": [1.03]}, "dim": {"light": 0.85}}
    background = {"untagged_line_fraction": 0.3, "untagged_continuum_fraction": 0.2, "crystal_events": 4000}
    model = small_run / "results" / "model.root"
    config = write_search(tmp_path, model, conditions, {"search": {"line_kev": 49}}, **background)
    run_jobs(config, tmp_path, ["report"])
    found = scales(tmp_path, conditions)
    assert found == pytest.approx(found[0], rel=0.015)

    dim = read_events(tmp_path / "results" / "applied" / "dim.root")
    np.testing.assert_array_equal(dim["in_range"], (dim["energy_kev"] >= 4) & (dim["energy_kev"] < 40))
    assert not job_warnings(tmp_path, "monitor/new")
    assert "thresholds" in job_warnings(tmp_path, "monitor/dim")[0]
    assert "The crystal's light is followed in 3" in (tmp_path / "results" / "report.html").read_text()
    assert (tmp_path / "results" / "figures" / "conditions" / "scale_by_run.png").exists()


@pytest.mark.slow
def test_a_model_of_format_2_keeps_its_dead_band_and_says_what_that_leaves(small_run, tmp_path):
    model = naipsd.load_model(small_run / "results" / "model.root")
    old_model = dataclasses.replace(
        model,
        response=model.response.without_gain_references(),
        provenance=model.provenance | {"format_version": 2},
    )
    write_model(tmp_path / "old.root", old_model)
    conditions = {"low": {}, "high": {"gain": [1.025]}}
    run_jobs(
        write_search(tmp_path, tmp_path / "old.root", conditions, crystal_events=6000), tmp_path, ["monitor"]
    )
    stored = json.loads((tmp_path / "results" / "conditions" / "low.json").read_text())["conditions"]
    alone = read_survey(tmp_path / "work" / "surveys" / "low.json").conditions
    assert [curve["applied"] for curve in stored["gain"]] == [curve.applied for curve in alone.gain]
    assert "stays in the energies" in job_warnings(tmp_path, "monitor/low")[0]


@pytest.mark.parametrize(("size_mb", "neighbours"), [(1, range(5, 26)), (60, range(12, 19)), (200, [15])])
def test_a_run_is_pooled_with_its_neighbours_on_the_sheet_and_a_large_one_with_none(
    tmp_path, size_mb, neighbours
):
    names = [f"day{index}" for index in range(30)]
    for name in names:
        with (tmp_path / f"{name}.bin").open("wb") as raw:
            raw.truncate(size_mb * 10**6)  # a sparse file, which is never read
    write_sheet(tmp_path / "runs.tsv", dict.fromkeys(names, ("untagged", "")), "{run}.bin")
    model = Path(__file__).parents[1] / "released" / "version-2" / "model.root"
    config = write_config(tmp_path / "config.yaml", SMALL_CONFIG | {"model": str(model)})
    with session_of(tmp_path, config) as session:
        surveys = session.jobs["monitor/day15"].paths("surveys")
    assert [path.stem for path in surveys] == [names[index] for index in neighbours]


@pytest.mark.slow
@pytest.mark.parametrize("campaign", ["harsh", "rough"])
def test_each_half_of_a_drifting_beam_run_reads_within_two_percent(data, tmp_path, campaign):
    run_jobs(data / campaign / "config.yaml", tmp_path, ["events", "calibrate"])
    kev_per_pe = json.loads((tmp_path / "results" / "calibration.json").read_text())["kev_per_unit"]
    truth = np.genfromtxt(data / campaign / "truth.csv", delimiter=",", names=True, dtype=None)
    truth = truth[np.isin(truth["kind"], ["gamma", "elastic"]) & (np.abs(truth["energy_kev"] - 19) < 9)]
    for run in ("beam01", "beam02"):
        events = read_columns(tmp_path / "results" / "events" / f"{run}.root", ["timestamp_ns", "charge_pe"])
        for half in np.array_split(np.sort(truth[truth["run"] == run], order="timestamp_ns"), 2):
            rows = np.searchsorted(events["timestamp_ns"], half["timestamp_ns"] - 2000)
            rows = rows.clip(max=len(events["timestamp_ns"]) - 1)
            matched = np.abs(events["timestamp_ns"][rows] - half["timestamp_ns"]) < 2000
            measured_kev = kev_per_pe * events["charge_pe"][rows[matched]].mean()
            assert measured_kev == pytest.approx(half["energy_kev"][matched].mean(), rel=0.02)
