"""The manual's command for a cluster without Slurm, against a stand-in for qsub."""

import os
import re
import shlex
import signal
import subprocess
import time

import pytest
from workflows import CHECKOUT, NAIPSD, assert_same_events, changed_config, command, write_config

pytestmark = pytest.mark.slow

# It notes the request, and runs the job script from the home folder, as PBS does; or only queues it.
QSUB = """#!/bin/sh
echo "$@" >> "$QUEUE"
for script; do :; done
[ -n "$HOLD" ] || (cd / && sh "$script") > /dev/null 2>> "$QUEUE.err" &
echo "$$.server"
"""


@pytest.fixture
def cluster(small_campaign, tmp_path):
    """The arguments and environment of the manual's command, which reads config.yaml and writes to out/."""
    (line,) = re.findall(
        r"^naipsd (run [^\n]*cluster-generic.*?)```",
        (CHECKOUT / "docs" / "clusters.md").read_text(),
        re.M | re.S,
    )
    (tmp_path / "qsub").write_text(QSUB)
    (tmp_path / "qsub").chmod(0o755)
    changed_config(small_campaign, tmp_path, {})
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "QUEUE": str(tmp_path / "queue")}
    flags = [*shlex.split(line.replace("\\\n", "")), "--seconds-between-status-checks", "1"]
    return [NAIPSD, *flags], {"cwd": tmp_path, "env": environment}


def test_its_jobs_give_the_local_numbers_although_the_configuration_is_edited(cluster, small_run, tmp_path):
    (arguments, options), out = cluster, tmp_path / "out"
    out.mkdir()
    (out / "random.py").write_text("raise SystemExit('imported from the output directory')")
    with subprocess.Popen([*arguments, "--until", "cut"], **options) as run:
        while not (tmp_path / "queue").exists():
            assert run.poll() is None
            time.sleep(0.01)
        write_config(tmp_path / "config.yaml", {"half": "edited"})
    assert run.returncode == 0
    assert_same_events(*(folder / "results" / "cuts" / "010.root" for folder in (small_run, out)))
    requests = (tmp_path / "queue").read_text().splitlines()
    assert len(requests) == 8  # decode and features of four runs
    assert all(re.match(r"-V -l select=1:ncpus=1:mem=\d{4}mb -l walltime=\d+:00 ", line) for line in requests)


def test_a_killed_run_with_queued_jobs_keeps_its_lock_until_it_is_unlocked(cluster, tmp_path):
    arguments, options = cluster
    with subprocess.Popen(arguments, cwd=tmp_path, env=options["env"] | {"HOLD": "1"}) as run:
        while not (tmp_path / "queue").exists():
            assert run.poll() is None
            time.sleep(0.01)
        run.send_signal(signal.SIGKILL)
    local = [NAIPSD, "run", "results/hits/am/part0.root", "--configfile", "config.yaml", "--directory", "out"]
    refused = command(*local, check=False, **options)
    assert refused.returncode != 0
    assert "may have jobs on the cluster" in refused.stdout
    command(*local, "--unlock", **options)
    assert "warning" not in command(*local, **options).stdout
