"""Bad input, full disks and killed runs."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time

import pytest
from workflows import (
    NAIPSD,
    SMALL_RUNS,
    assert_same_numbers,
    changed_config,
    command,
    copy_run,
    job_warnings,
    run_jobs,
    run_workflow,
    scheduled_jobs,
    write_sheet,
)

from naipsd.core.errors import InputError


@pytest.fixture
def own_files(small_campaign, tmp_path):
    """A configuration on a copy of the raw files."""
    shutil.copytree(small_campaign / "raw files", tmp_path / "raw files")
    return changed_config(
        small_campaign, tmp_path, {"runs": str(write_sheet(tmp_path / "runs.tsv", SMALL_RUNS))}
    )


def test_a_cut_last_record_is_a_warning_that_counts_its_bytes(own_files, tmp_path):
    with (tmp_path / "raw files" / "am-10.bin").open("ab") as file:
        file.write((tmp_path / "raw files" / "am-9.bin").read_bytes()[:14])
    (warning,) = job_warnings(run_jobs(own_files, tmp_path, ["decode"]), "decode/am/0")
    assert "am-10.bin" in warning
    assert "14 bytes" in warning


def test_a_raw_file_replaced_by_an_older_one_of_its_size_is_decoded_again(own_files, tmp_path):
    out, path = run_jobs(own_files, tmp_path, ["decode"]), tmp_path / "raw files" / "am-9.bin"
    assert scheduled_jobs(own_files, out, "--until", "decode") == set()
    os.utime(path, ns=(0, path.stat().st_mtime_ns - 10**6))
    assert scheduled_jobs(own_files, out, "--until", "decode") == {"decode/am/0"}


def test_damage_stops_the_run_with_one_message_and_raw_files_stay_as_they_are(own_files, tmp_path):
    path = tmp_path / "raw files" / "am-9.bin"
    damaged = path.read_bytes()[:50_000] + bytes(5000) + path.read_bytes()[55_000:]
    path.write_bytes(damaged)
    done = run_workflow(own_files, tmp_path / "out", "results/hits/am/part0.root", check=False)
    assert done.returncode != 0
    assert "Traceback" not in done.stdout
    assert done.stdout.count(f"error: {path}") == 1
    assert list((tmp_path / "out").rglob("*.root")) == []
    assert path.read_bytes() == damaged


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"channels": {"taggers": {"010": {"channel": 12}}}},
            r"007 has no hits on channels.taggers.010 \(board 5, channel 12",
        ),
        ({"channels": {"crystal": {"left": {"board": 6}}}}, "no hits on channels.crystal.left"),
        ({"digitiser": {"format": "v1730-raw"}}, "007-9.bin"),
        ({"digitiser": {"polarity": "positive"}}, "polarity"),
        ({"digitiser": {"pretrigger_ns": 600}}, "pretrigger_ns"),
        ({"waveforms": {"window_ns": 5000}}, "waveforms.window_ns"),
    ],
)
def test_settings_that_do_not_fit_the_data_are_named(small_campaign, tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        run_jobs(changed_config(small_campaign, tmp_path, changes), tmp_path, ["gather"])


@pytest.mark.parametrize("job", ["decode/007/0", "collect/007", "evaluate"])
def test_a_full_disk_leaves_nothing_that_is_trusted(small_campaign, small_run, tmp_path, job):
    out = copy_run(small_run, tmp_path / "out")
    before = {
        path: path.read_bytes()
        for path in out.rglob("*")
        if path.is_file() and "provenance" not in path.parts
    }

    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    done = command(sys.executable, "-m", "naipsd.stages", job, cwd=out, preexec_fn=fill_disk, check=False)
    assert done.returncode == 1
    (message,) = (line for line in done.stdout.splitlines() if not line.startswith("warning: "))
    assert message.startswith(f"error: job {job}: ")
    assert [path for path, content in before.items() if path.read_bytes() != content] == []
    assert list(out.rglob(".partial-*")) == []
    assert job in scheduled_jobs(small_campaign / "config.yaml", out)


@pytest.mark.slow
def test_a_killed_run_is_finished_by_the_next_with_the_same_numbers(small_campaign, small_run, tmp_path):
    config, out = small_campaign / "config.yaml", tmp_path / "out"
    for moment in ("results/hits/*/.partial-*", "results/events/.partial-*", "results/.partial-*-roc.root"):
        arguments = [NAIPSD, "run", "--configfile", config, "--directory", out, "--cores", "2"]
        run = subprocess.Popen(arguments, start_new_session=True, stderr=subprocess.DEVNULL)
        while not any(out.glob(moment)):
            assert run.poll() is None, f"the run ended before {moment} was seen"
            time.sleep(0.001)
        os.killpg(run.pid, signal.SIGKILL)
        run.wait()
    run_workflow(config, out)
    assert_same_numbers(small_run, out)
    assert list(out.rglob(".partial-*")) == []
