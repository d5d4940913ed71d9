"""Jobs that are forked from the warm server behave as if each were started afresh."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from workflows import command, copy_run

from naipsd.workflow.launcher import Launcher

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the warm server")


@pytest.fixture
def launcher(small_run, tmp_path, monkeypatch):
    monkeypatch.chdir(copy_run(small_run, tmp_path / "out"))
    launcher = Launcher(warm=True)
    yield launcher
    launcher.stop()


def test_without_its_server_the_client_runs_the_job_itself(launcher, small_run):
    Path("results/auc.csv").unlink()
    command(*launcher.command, "evaluate", "1")
    assert Path("results/auc.csv").read_text() == (small_run / "results" / "auc.csv").read_text()


@pytest.mark.parametrize("victim", ["job", "client"])
def test_a_job_and_its_client_end_together(launcher, victim):
    Path("results/cuts/010.json").unlink()
    os.mkfifo("results/cuts/010.json")  # the job waits here for ever
    launcher.start()
    client = subprocess.Popen([*launcher.command, "tabulate_cuts", "1"], stderr=subprocess.PIPE, text=True)
    server = psutil.Process(launcher._server.pid)
    while not (jobs := [job for job in server.children() if job.num_threads() > 1]):
        assert client.poll() is None
        time.sleep(0.01)
    os.kill(jobs[0].pid if victim == "job" else client.pid, signal.SIGKILL)
    assert ("was killed" in client.communicate(timeout=60)[1]) == (victim == "job")
    assert client.returncode != 0
    jobs[0].wait(timeout=60)
