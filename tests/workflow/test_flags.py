"""Snakemake's flags mean what its manual says, and what lies in the output directory does no harm."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from workflows import (
    CHECKOUT,
    NAIPSD,
    SMALL_RUNS,
    changed_config,
    command,
    copy_run,
    dry_run,
    rerun,
    run_workflow,
    scheduled_jobs,
    write_sheet,
)

from naipsd.workflow import ownership
from naipsd.workflow.directives import users_file
from naipsd.workflow.records import lineage, read_record

SNAKEMAKE = Path(NAIPSD).with_name("snakemake")
HITS = "results/hits/am/part0.root"
LZ4 = {"performance": {"compression": "lz4"}}


@pytest.fixture
def out(small_run, tmp_path):
    return copy_run(small_run, tmp_path / "out")


def test_no_hooks_runs_with_the_present_settings_and_imports_nothing_from_the_folder(small_campaign, out):
    for name in ("random", "signal", "numpy"):
        (out / f"{name}.py").write_text("raise SystemExit('imported from the output directory')")
    config = changed_config(small_campaign, out.parent, LZ4)
    run_workflow(config, out, HITS, "--no-hooks", cwd=out)
    assert read_record("decode/am/0", out)["settings"]["performance"] == {"compression": "lz4"}
    assert (
        json.loads((out / "work" / "analysis.json").read_text())["config"]["performance"]["compression"]
        == "lz4"
    )
    command(sys.executable, "-m", "naipsd.stages", "tabulate_cuts", cwd=out)


@pytest.mark.slow
def test_a_job_that_starts_afresh_imports_nothing_from_the_folder(small_campaign, tmp_path):
    (tmp_path / "random.py").write_text("raise SystemExit('imported from the output directory')")
    run_workflow(
        changed_config(small_campaign, tmp_path, {"performance": {"share_imports": False}}), tmp_path, HITS
    )


def test_touch_leaves_no_job_pending_and_changes_no_result(small_campaign, out):
    config = changed_config(small_campaign, out.parent, {"plots": {"paper_points": False}})
    before = (out / "results" / "report.html").read_bytes()
    run_workflow(config, out, "--touch")
    assert (out / "results" / "report.html").read_bytes() == before
    assert read_record("draw/summary", out)["touched"]
    shutil.rmtree(out / ".snakemake")  # so that the records have to agree too
    assert scheduled_jobs(config, out) == set()


def test_the_reason_names_the_setting_and_mtime_alone_warns(small_campaign, out):
    config = changed_config(small_campaign, out.parent, {"cuts": {"max_asymmetry": 0.6}})
    reason = "before: {'cuts.max_asymmetry': 0.5} now: {'cuts.max_asymmetry': 0.6}"
    assert reason in dry_run(config, out)
    printed = dry_run(config, out, "--rerun-triggers", "mtime")
    assert "Nothing to be done" in printed
    assert printed.count("last ran with other settings") == 1


@pytest.mark.slow
def test_a_job_run_by_hand_with_other_settings_is_made_again(small_campaign, out):
    snapshot = out / "work" / "analysis.json"
    snapshot.write_text(snapshot.read_text().replace('"paper_points": true', '"paper_points": false'))
    rerun(out, "draw/summary")
    assert scheduled_jobs(small_campaign / "config.yaml", out) == {"draw/summary", "report"}


@pytest.mark.parametrize(
    ("flags", "cores"),
    [
        (["-kc1"], 1),
        (["--cor", "1"], 1),
        (["-kj1"], 1),
        (["-Rdecode", "-kd", "here"], "all"),
        (["-k"], "all"),
    ],
)
def test_all_cores_are_used_only_if_no_flag_says_otherwise(flags, cores, tmp_path, monkeypatch):
    from snakemake import cli
    from typer.testing import CliRunner

    from naipsd.cli.main import app

    given = []
    monkeypatch.setattr(cli, "main", given.extend)
    monkeypatch.setattr(sys, "argv", ["naipsd"])
    monkeypatch.setenv("PATH", os.environ["PATH"])
    monkeypatch.chdir(tmp_path)
    CliRunner().invoke(app, ["run", *flags], catch_exceptions=False)
    parsed = cli.get_argument_parser().parse_args(given)
    assert ("all" if given[-2:] == ["--cores", "all"] else parsed.cores or parsed.jobs) == cores
    assert Path(parsed.directory) == tmp_path / ("here" if "here" in flags else "")


def test_lint_advises_only_conda_environments(tmp_path):
    printed = command(SNAKEMAKE, "--lint", "--directory", tmp_path, cwd=CHECKOUT, check=False).stdout
    advice = set(re.findall(r"^    \* (.*):$", printed, re.MULTILINE))
    assert advice == {"Specify a conda environment or container for each rule."}


@pytest.mark.slow
def test_raw_files_dated_in_the_future_are_decoded_once(small_campaign, tmp_path):
    shutil.copytree(small_campaign / "raw files", tmp_path / "raw files")
    raw = tmp_path / "raw files" / "am-9.bin"
    os.utime(raw, (0, time.time() + 86_400))
    config = changed_config(
        small_campaign, tmp_path, {"runs": str(write_sheet(tmp_path / "runs.tsv", SMALL_RUNS))}
    )
    run_workflow(config, tmp_path / "out", HITS)
    assert read_record("decode/am/0", tmp_path / "out")["inputs"]["raw"] == [
        str(raw),
        str(raw.with_stem("am-10")),
    ]
    assert scheduled_jobs(config, tmp_path / "out", HITS) == set()


def test_a_file_dated_ahead_keeps_its_stand_in_when_that_date_has_passed(tmp_path):
    raw = tmp_path / "raw.bin"
    raw.touch()
    assert users_file(raw, tmp_path) == str(raw)
    os.utime(raw, (0, time.time() + 86_400))
    stand_in = Path(users_file(raw, tmp_path))
    assert stand_in.resolve() == raw
    assert stand_in.lstat().st_mtime <= time.time()
    os.utime(raw, (0, 0))
    assert Path(users_file(raw, tmp_path)) == stand_in


@pytest.mark.parametrize(
    ("owners", "lifted"),
    [
        (["{here} {dead} local"], True),
        (["{here} {dead} cluster"], False),
        (["elsewhere {dead} local"], False),
        (["{here} {dead} local", "{here} {alive} local"], False),
        ([], False),
    ],
)
def test_only_the_lock_of_dead_local_runs_lifts_by_itself(owners, lifted, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ended = subprocess.Popen(["true"])
    ended.wait()
    names = [owner.format(here=socket.gethostname(), dead=ended.pid, alive=os.getpid()) for owner in owners]
    for path in [ownership.LOCKS / "0.output.lock", *(ownership._OWNERS / name for name in names)]:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    ownership.unlock_if_abandoned()
    assert ownership.LOCKS.exists() != lifted
    assert ("jobs on the cluster" in capsys.readouterr().err) == ("cluster" in str(owners))


def test_a_job_waits_for_a_record_that_shows_late(out, monkeypatch):
    monkeypatch.chdir(out)
    record = Path("results/provenance/cut/010.json")
    hidden = record.rename("hidden")
    assert lineage(["tabulate_cuts"])["cut/010"] == {}
    threading.Timer(0.3, hidden.rename, [record]).start()
    assert lineage(["tabulate_cuts"], wait_s=60)["cut/010"]["warnings"] == []


def test_the_record_is_an_output_for_snakemake_to_wait_for(small_run):
    printed = (small_run / "printed.txt").read_text()
    assert re.search(r"output: results/cuts/010.root.*results/provenance/cut/010.json", printed)
    assert json.loads((small_run / "work" / "jobs" / "cut" / "010.json").read_text())["latency_wait_s"] > 0


@pytest.mark.slow
def test_a_limit_on_jobs_per_second_holds_and_the_run_goes_on(small_campaign, out):
    config = changed_config(small_campaign, out.parent, {"cuts": {"max_asymmetry": 0.6}})
    run_workflow(config, out, "--until", "tabulate_cuts", "--max-jobs-per-timespan", "1/2s")
    started = sorted(path.stat().st_mtime for path in (out / "work" / "jobs" / "cut").glob("*.json"))
    assert len(started) > 1
    assert started[1] - started[0] > 1.5
    assert read_record("tabulate_cuts", out)["finished"] > started[-1]
