"""Snakemake's flags mean what its manual says, and what lies in the output directory does no harm."""

import contextlib
import json
import os
import pty
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from workflows import (
    CHECKOUT,
    NAIPSD,
    SMALL_RUNS,
    SNAKEMAKE,
    changed_config,
    command,
    copy_run,
    dry_run,
    read_csv,
    rerun,
    run_jobs,
    run_workflow,
    scheduled_jobs,
    write_sheet,
)

from naipsd.workflow.outside_files import OutsideFiles
from naipsd.workflow.records import read_record
from naipsd.workflow.run_folder import RunFolder, clear_after_killed_runs

HITS = "results/hits/am/part0.root"
SEARCH = {"search": ("untagged", "")}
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
    reason = "cuts.max_asymmetry was 0.5, and is now 0.6"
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
    monkeypatch.setattr(os, "environ", dict(os.environ))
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


def test_a_file_dated_ahead_keeps_its_link_when_that_date_has_passed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = tmp_path / "raw.bin"
    raw.touch()
    assert OutsideFiles().declare(raw) == str(raw)
    os.utime(raw, (0, time.time() + 86_400))
    link = Path(OutsideFiles().declare(raw))
    assert link.resolve() == raw
    assert link.lstat().st_mtime <= time.time()
    os.utime(raw, (0, 0))
    assert Path(OutsideFiles().declare(raw)) == link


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
    lock = Path(".snakemake/locks/0.output.lock")
    lock.parent.mkdir(parents=True)
    lock.touch()
    for owner in owners:
        host, process, where = owner.format(
            here=socket.gethostname(), dead=ended.pid, alive=os.getpid()
        ).split()
        folder = RunFolder(Path(f".snakemake/naipsd/runs/{host}@{process}@x"))
        folder.path.mkdir(parents=True)
        if where == "cluster":
            folder.note_cluster()
    clear_after_killed_runs()
    assert lock.exists() != lifted
    assert ("jobs on the cluster" in capsys.readouterr().err) == ("cluster" in str(owners))


def test_the_records_are_outputs_and_inputs_for_snakemake_to_wait_for(small_campaign, tmp_path):
    listing = dry_run(small_campaign / "config.yaml", tmp_path, "results/cuts.yaml")
    assert re.search(r"output: results/cuts/010.root.*results/provenance/cut/010.json", listing)
    assert re.search(r"input: results/cuts/010.json.*results/provenance/cut/010.json", listing)


def test_a_run_prints_its_held_out_table_and_leaves_snakemakes_output_to_the_log(small_run):
    printed = (small_run / "printed.txt").read_text()
    assert "AUC held out" in printed
    assert "AUC in sample" not in printed
    assert len(printed.splitlines()) < 20
    (log,) = (small_run / "logs" / "snakemake").iterdir()
    assert "rule decode:" in log.read_text()


def test_verbose_shows_snakemakes_output(small_campaign, out):
    printed = run_workflow(
        small_campaign / "config.yaml", out, "--verbose", "--force", "results/cuts.yaml"
    ).stdout
    assert "rule tabulate_cuts:" in printed


def test_a_terminal_shows_a_progress_bar(small_campaign, out):
    screen, terminal = pty.openpty()
    flags = ["--configfile", small_campaign / "config.yaml", "--directory", out]
    arguments = [NAIPSD, "run", "--force", "results/cuts.yaml", *flags]
    shown = b""
    with subprocess.Popen(arguments, stderr=terminal, env=os.environ | {"TERM": "xterm", "COLUMNS": "80"}):
        os.close(terminal)
        with contextlib.suppress(OSError):  # as the terminal closes
            while more := os.read(screen, 4096):
                shown += more
    os.close(screen)
    assert re.search(rb"Jobs .*1/1", shown)
    assert b"tabulate_cuts" not in shown


def test_a_default_storage_provider_gives_the_same_numbers(small_campaign, small_run, tmp_path):
    """With the flags of the Slurm plugin's sample profile. Each job then sees only the files it declares."""
    config = changed_config(
        small_campaign, tmp_path, {"model": str(small_run / "results" / "model.root")}, SEARCH
    )
    target = "results/nuclear_fraction.csv"
    flags = [
        target,
        "results/report.html",
        "--default-storage-provider",
        "fs",
        "--local-storage-prefix",
        tmp_path / "scratch",
    ]
    flags += ["--shared-fs-usage", "persistence", "software-deployment", "sources", "source-cache"]
    run_workflow(config, tmp_path / "out", *flags)
    plain = run_jobs(config, tmp_path / "plain", ["nuclear_fraction"])
    assert read_csv(tmp_path / "out" / target) == read_csv(plain / target)
    assert scheduled_jobs(config, tmp_path / "out", *flags) == set()


@pytest.mark.parametrize("name", ["{x}", "<b>"])
def test_a_path_that_looks_like_a_pattern_is_only_a_path(small_campaign, tmp_path, name):
    folder = tmp_path / name
    shutil.copytree(small_campaign / "raw files", folder / "raw files")
    config = changed_config(
        small_campaign, folder, {"runs": str(write_sheet(folder / "runs.tsv", SMALL_RUNS))}
    )
    run_workflow(config, folder / "out", HITS)
    assert read_record("decode/am/0", folder / "out")["inputs"]["raw"][0] == str(
        folder / "raw files/am-9.bin"
    )
    assert scheduled_jobs(config, folder / "out", HITS) == set()


def test_a_run_keeps_its_configuration_while_another_is_planned_in_its_directory(small_campaign, tmp_path):
    """The first waits for its configuration, which is a pipe, until the second has been and gone."""
    out = tmp_path / "out"
    text = changed_config(small_campaign, tmp_path / "first", LZ4).read_text()
    os.mkfifo(tmp_path / "pipe.yaml")
    arguments = [NAIPSD, "run", HITS, "--configfile", tmp_path / "pipe.yaml", "--directory", out]
    with subprocess.Popen(arguments) as first, (tmp_path / "pipe.yaml").open("w") as pipe:
        dry_run(small_campaign / "config.yaml", out)
        pipe.write(text)
        shared = [path for path in out.rglob("*") if path.is_file()]
        assert [path for path in shared if not {".snakemake", "logs"} & set(path.parts)] == []
    assert first.returncode == 0
    assert read_record("decode/am/0", out)["settings"]["performance"] == {"compression": "lz4"}


def test_a_run_that_is_refused_the_lock_changes_nothing(small_campaign, out):
    (out / ".snakemake" / "locks").mkdir(exist_ok=True)
    (out / ".snakemake" / "locks" / "0.output.lock").write_text(f"{HITS}\n")
    before = (out / "work" / "analysis.json").read_bytes()
    done = run_workflow(changed_config(small_campaign, out.parent, LZ4), out, check=False)
    assert done.returncode != 0
    assert "cannot be locked" in done.stdout
    assert (out / "work" / "analysis.json").read_bytes() == before
