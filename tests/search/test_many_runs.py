"""Searches of several simulated runs, from raw files to the checks."""

import json
import re

import pytest
from workflows import (
    SMALL_CONFIG,
    SMALL_SIMULATION,
    job_warnings,
    read_csv,
    run_jobs,
    session_of,
    write_config,
)

from naipsd.plots.rate_figures import rate_against_time
from naipsd.storage.tallies import read_tallies

DAILY = {"rate_hz": 100 / 86_400, "crystal_events": 100, "untagged_noise_fraction": 0.3}


def search(folder, small_run, names, **simulation):
    rows = [f"{name},untagged" for name in names]
    (folder / "runs.tsv").write_text("\n".join(["run,kind", *rows]))
    settings = SMALL_CONFIG | {
        "model": str(small_run / "results" / "model.root"),
        "methods": ["photon"],
        "search": {"mass_kg": 1},
        "simulation": SMALL_SIMULATION | simulation,
    }
    return write_config(folder / "config.yaml", settings)


@pytest.mark.slow
def test_runs_that_pause_or_differ_are_named_and_all_come_in_the_order_of_the_sheet(small_run, tmp_path):
    names = ["day9", "refills", "day10", "radon", "august", "day11"]
    conditions = {"refills": {"pauses": {"length_s": 7200}}, "radon": {"rate": 1.6}}
    config = search(tmp_path, small_run, names, **DAILY | {"crystal_events": 700}, conditions=conditions)
    results = run_jobs(config, tmp_path, ["rates"]) / "results"
    pauses, disagreement = job_warnings(tmp_path, "check_runs")
    assert pauses.startswith("run refills: long waits")
    assert re.search(r"scintillation differs in runs refills \(.*\), radon \(", disagreement)
    statuses = {row["run"]: row["status"] for row in read_csv(results / "run_checks.csv")}
    assert statuses == dict.fromkeys(names, "ok") | {
        "refills": "pauses; rate differs",
        "radon": "rate differs",
    }
    assert (
        list(statuses) == list(dict.fromkeys(row["run"] for row in read_csv(results / "rates.csv"))) == names
    )
    figure = rate_against_time(read_tallies(tmp_path / "work" / "tallies" / f"{name}.npz" for name in names))
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == names


@pytest.mark.slow
def test_sixty_tiny_daily_runs_give_no_warning(small_run, tmp_path):
    config = search(tmp_path, small_run, [f"day{day}" for day in range(60)], **DAILY)
    run_jobs(config, tmp_path, ["rates", "nuclear_fraction"])
    records = (tmp_path / "results" / "provenance").rglob("*.json")
    assert [text for path in records for text in json.loads(path.read_text())["warnings"]] == []


def test_the_order_changes_only_the_pooling_and_the_live_times_no_job_before_the_tallies(
    small_campaign, tmp_path
):
    raw = small_campaign / "raw files"
    config = write_config(tmp_path / "config.yaml", SMALL_CONFIG | {"search": {"mass_kg": 1}})
    kinds = {"007": "beam,", "beam.2-b": "beam,", "am": "calibration,Am-241", "cs": "calibration,Cs-137"}
    kinds |= {"search": "untagged,", "gammas": "untagged,"}

    def jobs(names, cells):
        rows = [f"{name},{kinds[name]},{raw}/{name}-*.bin,{cells}" for name in names]
        (tmp_path / "runs.tsv").write_text("\n".join(["run,kind,source,files,live_time_s,start", *rows]))
        with session_of(tmp_path, config) as session:
            return {name: job.dependence() for name, job in session.jobs.up_to(session.targets).items()}

    before = jobs(list(kinds), ",")

    def changed(after):
        return {name for name in before if before[name] != after[name]}

    shown = {"check_runs", "rates", "nuclear_fraction", "draw/search", "draw/conditions", "report"}
    pooled = {"monitor/search", "monitor/gammas"}
    assert changed(jobs(list(kinds)[::-1], ",")) == shown | pooled
    assert changed(jobs(list(kinds), "40,2025-01-01")) == {"tally/search", "tally/gammas", "check_runs"}
