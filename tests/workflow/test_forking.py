"""Jobs that are forked from the server behave as if each were started afresh."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from workflows import NAIPSD, changed_config, command, copy_run, session_of

from naipsd.workflow.forking import launcher

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the server")

SPY = """
import json, os, tempfile

def run(job):
    seen = {"tmp": tempfile.gettempdir(), "mine": os.environ.get("MINE")}
    seen |= {"nice": os.nice(0), "parent": os.getppid()}
    print(json.dumps(seen))
"""


@pytest.fixture
def jobs(small_run, tmp_path, monkeypatch):
    out = copy_run(small_run, tmp_path / "out")
    with session_of(out) as session:
        jobs = session.jobs
    monkeypatch.chdir(out)
    return jobs


@pytest.fixture
def server(jobs):
    before = set(psutil.Process().children())
    launcher.start_server()
    (process,) = set(psutil.Process().children()) - before
    yield process
    launcher.stop_server()


def request(job, **changes):
    return json.dumps({"directory": "", "analysis": "work/analysis.json", "job": job.description() | changes})


def client():
    return [*launcher.command(forked=True), "1"]


def test_without_its_server_the_client_runs_the_job_itself(jobs, server, small_run):
    server.kill()
    server.wait()
    Path("results/auc.csv").unlink()
    command(*client(), input=request(jobs["evaluate"]))
    assert Path("results/auc.csv").read_text() == (small_run / "results" / "auc.csv").read_text()


@pytest.mark.parametrize("niceness", [0, 1])
def test_a_job_has_its_callers_environment_and_niceness(jobs, server, tmp_path, niceness):
    (tmp_path / "spy.py").write_text(SPY)
    printed = command(
        *client(),
        input=request(jobs["tabulate_cuts"], script=str(tmp_path / "spy.py")),
        env=os.environ | {"TMPDIR": str(tmp_path), "MINE": "yes"},
        preexec_fn=lambda: os.nice(niceness),
    ).stdout
    seen = json.loads(printed)
    assert (seen["tmp"], seen["mine"], seen["nice"]) == (str(tmp_path), "yes", os.nice(0) + niceness)
    assert (seen["parent"] == server.pid) == (niceness == 0)


@pytest.mark.parametrize("victim", ["job", "client"])
def test_a_job_and_its_client_end_together(jobs, server, victim):
    Path("results/cuts/010.json").unlink()
    os.mkfifo("results/cuts/010.json")  # the job waits here for ever
    Path("request").write_text(request(jobs["tabulate_cuts"]))
    with Path("request").open() as description:
        caller = subprocess.Popen(client(), stdin=description, stderr=subprocess.PIPE, text=True)
    while not (forks := [fork for fork in server.children() if fork.num_threads() > 1]):
        assert caller.poll() is None
        time.sleep(0.01)
    os.kill(forks[0].pid if victim == "job" else caller.pid, signal.SIGKILL)
    assert ("was killed" in caller.communicate(timeout=60)[1]) == (victim == "job")
    assert caller.returncode != 0
    forks[0].wait(timeout=60)


@pytest.mark.parametrize(
    ("share_imports", "flags", "expected"),
    [
        (True, [], True),
        (False, [], False),
        (
            True,
            ["--executor", "cluster-generic", "--cluster-generic-submit-cmd", "false", "--jobs", "1"],
            False,
        ),
    ],
)
def test_the_server_starts_only_for_local_jobs_that_share_imports(
    small_campaign, small_run, tmp_path, share_imports, flags, expected
):
    out = copy_run(small_run, tmp_path / "out")
    config = changed_config(small_campaign, tmp_path, {"performance": {"share_imports": share_imports}})
    arguments = [NAIPSD, "run", "--force", "results/cuts.yaml", "--configfile", config, "--directory", out]
    children = set()
    with psutil.Popen([*arguments, *flags]) as run:
        while run.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                children |= {" ".join(child.cmdline()) for child in run.children()}
            time.sleep(0.01)
    assert run.returncode == 0
    assert any("forking.server" in child for child in children) == expected
