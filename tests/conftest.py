import fcntl
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
pytest.register_assert_rewrite("workflows")

import workflows  # noqa: E402

from naipsd.settings.methods import missing_extra  # noqa: E402

ROOT_PYTHON = Path(os.environ.get("NAIPSD_ROOT_PYTHON", workflows.CHECKOUT / ".venv-root" / "bin" / "python"))
_SLURM_TOOLS = ("slurmctld", "slurmd", "sbatch", "munged", "unshare", "ip")
# For the `needs` marker: whether each tool is here, and what to say if not.
_TOOLS = {
    "slurm": (
        all(map(shutil.which, _SLURM_TOOLS)) and os.geteuid() == 0,
        "Slurm is absent, or we are not root",
    ),
    "root": (ROOT_PYTHON.exists(), "CERN ROOT is absent; set NAIPSD_ROOT_PYTHON to a Python that imports it"),
    "cnn": (not missing_extra("cnn"), missing_extra("cnn")),
}


def absent(reason, required_by):
    """.ci/run sets the variable `required_by`, so that CI cannot pass by skipping."""
    if os.environ.get(required_by):
        pytest.fail(reason)
    pytest.skip(reason)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_runtest_setup(item):
    for marker in item.iter_markers("needs"):
        present, reason = _TOOLS[marker.args[0]]
        if not present:
            absent(reason, "NAIPSD_REQUIRE_TOOLS")
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("slow; `make test-slow` runs it")


@pytest.fixture(scope="session")
def root_python():
    return ROOT_PYTHON


@pytest.fixture(scope="session")
def data():
    """The folder of recorded files and the independent simulated campaign, read in place."""
    folder = Path(os.environ.get("NAIPSD_TEST_DATA", workflows.CHECKOUT.parent / "shared" / "data"))
    if not folder.is_dir():
        absent(f"no test data in {folder}; set NAIPSD_TEST_DATA to its folder", "NAIPSD_REQUIRE_DATA")
    return folder


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Fills a folder once for all of pytest's processes. Tests copy it before they change it."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    base = Path(os.environ.get("NAIPSD_TEST_RUNS", base))  # keeps them from one pytest run to the next
    base.mkdir(parents=True, exist_ok=True)

    def folder(name, fill):
        with (base / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (base / f"{name}.done").exists():
                fill(base / name)
                (base / f"{name}.done").touch()
        return base / name

    return folder


@pytest.fixture(scope="session")
def small_campaign(made_once):
    return made_once("small campaign", workflows.make_small_campaign)


@pytest.fixture(scope="session")
def small_run(made_once, small_campaign):
    """The small campaign's output directory, with what the run printed in printed.txt."""

    def fill(out):
        done = workflows.run_workflow(small_campaign / "config.yaml", out)
        (out / "printed.txt").write_text(done.stdout)

    return made_once("small run", fill)


@pytest.fixture(scope="session")
def thin_run(made_once, small_campaign, small_run):
    """The same, rerun with an empty first bin and a pair whose cuts cannot be found."""
    changes = {"energy_bins_kev": [2, 2.001, 40], "cuts": {"taggers": {"010": {"min_charge": 1e9}}}}

    def fill(out):
        workflows.copy_run(small_run, out)
        done = workflows.run_workflow(workflows.changed_config(small_campaign, out, changes), out)
        (out / "printed.txt").write_text(done.stdout)

    return made_once("thin run", fill)


@pytest.fixture(scope="session")
def demo_run(made_once):
    """The demo, run by Snakemake itself from the checkout."""
    snakemake = Path(workflows.NAIPSD).with_name("snakemake")
    return made_once(
        "demo run",
        lambda out: workflows.command(snakemake, "--cores", "2", "--directory", out, cwd=workflows.CHECKOUT),
    )
