"""Jobs that are forked from the warm server behave as if each were started afresh."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from workflows import command, copy_run

from naipsd.workflow import launcher

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the warm server")


@pytest.fixture
def server(small_run, tmp_path, monkeypatch):
    monkeypatch.chdir(copy_run(small_run, tmp_path / "out"))
    before = set(psutil.Process().children())
    launcher.server.cache_clear()
    launcher.server()
    (process,) = set(psutil.Process().children()) - before
    yield process
    with contextlib.suppress(psutil.NoSuchProcess):
        process.kill()


def client_of(job):
    return [*launcher.command(Path(f"work/jobs/{job}.json"), warm=True), "1"]


def test_without_its_server_the_client_runs_the_job_itself(server, small_run):
    server.kill()
    server.wait()
    Path("results/auc.csv").unlink()
    command(*client_of("evaluate"))
    assert Path("results/auc.csv").read_text() == (small_run / "results" / "auc.csv").read_text()


@pytest.mark.parametrize("victim", ["job", "client"])
def test_a_job_and_its_client_end_together(server, victim):
    Path("results/cuts/010.json").unlink()
    os.mkfifo("results/cuts/010.json")  # the job waits here for ever
    client = subprocess.Popen(client_of("tabulate_cuts"), stderr=subprocess.PIPE, text=True)
    while not (jobs := [job for job in server.children() if job.num_threads() > 1]):
        assert client.poll() is None
        time.sleep(0.01)
    os.kill(jobs[0].pid if victim == "job" else client.pid, signal.SIGKILL)
    assert ("was killed" in client.communicate(timeout=60)[1]) == (victim == "job")
    assert client.returncode != 0
    jobs[0].wait(timeout=60)
