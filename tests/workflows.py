"""Running the workflow from tests, and comparing what it made."""

import contextlib
import csv
import json
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import uproot
import yaml

from naipsd.cli.main import main
from naipsd.settings.config import Config
from naipsd.settings.load import load_analysis, merged
from naipsd.settings.setup import Digitiser
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.campaign import simulate_run
from naipsd.simulation.crystal import simulate_crystal
from naipsd.workflow.by_hand import session_here
from naipsd.workflow.paths import SNAPSHOT
from naipsd.workflow.runner import run_job

CHECKOUT = Path(__file__).resolve().parents[1]
NAIPSD = str(Path(sys.executable).with_name("naipsd"))
SNAKEMAKE = str(Path(sys.executable).with_name("snakemake"))

# Unlike the demo and the shared campaign in channels, names, polarity, gains, delays, traces and light yield.
SMALL_CONFIG = {
    "simulated": True,
    "digitiser": {"format": "pixie16", "adc_bits": 14, "pretrigger_ns": 160, "polarity": "negative"},
    "channels": {
        "crystal": {"left": {"board": 5, "channel": 7}, "right": {"board": 5, "channel": 3}},
        "taggers": {
            "010": {"board": 5, "channel": 0, "angle_deg": 50, "distance_mm": 400},
            "LS.b-1": {"board": 7, "channel": 7, "angle_deg": 100, "distance_mm": 280},
        },
        "beam_sync": {"board": 7, "channel": 15},
        "phase_monitor": {"board": 7, "channel": 1},
    },
    "energy_bins_kev": [4, 12, 24, 40],
    "folds": {"count": 3},
}
SMALL_SIMULATION = {
    "seed": 11,
    "beam_events": 1500,
    "source_events": 1200,
    "crystal_events": 900,
    "sync_delay_ns": 310,
    "crystal": {
        "light_yield_pe_per_kev": 3.0,
        "trace_ns": 1300,
        "photoelectron_height_adc": [70, 105],
        "delay_ns": [6, -5],
        "noise_adc": 4,
    },
}
SMALL_RUNS = {
    "007": ("beam", ""),
    "beam.2-b": ("beam", ""),
    "am": ("calibration", "Am-241"),
    "cs": ("calibration", "Cs-137"),
    "search": ("untagged", ""),
}
SPARE_RUNS = {"neutrons": ("nr", ""), "gammas": ("er", ""), "late": ("beam", "")}


def write_sheet(path, runs, pattern="raw files/{run}-*.bin"):
    rows = [f"{run}\t{kind}\t{source}\t{pattern.format(run=run)}" for run, (kind, source) in runs.items()]
    path.write_text("\n".join(["run\tkind\tsource\tfiles", *rows, ""]))
    return path


def write_config(path, settings):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(yaml.safe_dump(settings, sort_keys=False))
    return path


def make_small_campaign(folder):
    """Simulated raw files, with the configuration and run sheet that a user would write."""
    config = Config.model_validate(SMALL_CONFIG | {"simulation": SMALL_SIMULATION})
    for run, (kind, source) in (SMALL_RUNS | SPARE_RUNS).items():
        raw = [folder / "raw files" / f"{run}-{part}.bin" for part in (9, 10)]
        apparatus = config.simulation, config.digitiser, config.channels, config.beam
        simulate_run(run, kind, source or None, *apparatus, raw, folder / f"{run}.truth.csv")
    write_sheet(folder / "runs.tsv", SMALL_RUNS)
    write_config(folder / "config.yaml", SMALL_CONFIG)


def simulated_waveforms(events=300, **changes):
    """Of the small campaign's crystal, as a digitiser that triggers both PMTs together would record them."""
    rng = np.random.default_rng(3)
    crystal = SimulatedCrystal(**SMALL_SIMULATION["crystal"] | changes)
    energy_kev, labels = rng.uniform(10, 45, events), rng.integers(2, size=events)
    traces = simulate_crystal(
        energy_kev, labels, crystal, 4, digitiser=Digitiser(**SMALL_CONFIG["digitiser"])
    ).traces
    return traces.raw[(traces.length > 0).all(axis=1)]


def changed_config(campaign, folder, changes, runs=None):
    """The small campaign's configuration with these changes, written to another folder."""
    folder.mkdir(parents=True, exist_ok=True)
    sheet = campaign / "runs.tsv"
    if runs:
        sheet = write_sheet(folder / "runs.tsv", runs, f"{campaign}/raw files/{{run}}-*.bin")
    return write_config(folder / "config.yaml", merged(SMALL_CONFIG | {"runs": str(sheet)}, changes))


def command(*arguments, check=True, **options):
    """The finished process, with both its streams in `stdout`."""
    done = subprocess.run(
        list(map(str, arguments)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=1800,
        **options,
    )
    assert not check or done.returncode == 0, done.stdout[-6000:]
    return done


def run_workflow(config, out, *flags, **options):
    return command(
        NAIPSD, "run", *flags, "--configfile", config, "--directory", out, "--cores", "2", **options
    )


def _be_naipsd(arguments, printed):
    for stream in (1, 2):
        os.dup2(printed.fileno(), stream)
    sys.stdout, sys.stderr, sys.argv = sys.__stdout__, sys.__stderr__, ["naipsd", *map(str, arguments)]
    main()


def dry_run(config, out, *flags, **options):
    """What it prints. It is forked from this process, which spares importing Snakemake each time."""
    if options or "jax" in sys.modules:  # a fork could inherit a lock that one of JAX's threads holds
        return run_workflow(config, out, "--dry-run", *flags, **options).stdout
    import snakemake.cli  # noqa: F401

    arguments = ["run", "--dry-run", *flags, "--configfile", config, "--directory", out, "--cores", "2"]
    with tempfile.TemporaryFile("w+") as printed:
        child = multiprocessing.get_context("fork").Process(target=_be_naipsd, args=(arguments, printed))
        child.start()
        child.join()
        printed.seek(0)
        listing = printed.read()
    assert child.exitcode == 0, listing[-6000:]
    return listing


def scheduled_jobs(config, out, *flags, **options):
    """The names of the jobs that Snakemake would run."""
    listing = dry_run(config, out, *flags, **options)
    return set(re.findall(r"^\s+log: logs/(.+)\.log$", listing, re.MULTILINE))


@contextlib.contextmanager
def session_of(out, config=None):
    """The session of an output directory, which is the working directory meanwhile; of `config`, if given."""
    if config:
        (out / "work").mkdir(parents=True, exist_ok=True)
        (out / SNAPSHOT).write_text(load_analysis([config]).model_dump_json())
    with contextlib.chdir(out), warnings.catch_warnings(), session_here() as session:
        yield session


def run_jobs(config, out, rules, threads=1):
    """The jobs of these rules and all before them, in this process: the numbers, without the start-ups.

    A rule that is no part of a plain run is named by its job, such as `check_cuts` or `cut/LS0`.
    """
    with session_of(out, config) as session:
        usual = session.jobs.up_to(session.targets)
        wanted = [
            name for rule in rules for name in [name for name in usual if usual[name].rule == rule] or [rule]
        ]
        for job in session.jobs.up_to(wanted).values():
            run_job(job, threads)
    return out


def rerun(out, *names):
    """Only these jobs, in this process, on the files that are there."""
    with session_of(out) as session:
        for name in names:
            run_job(session.jobs[name])


def copy_run(source, target):
    """With its times, so that Snakemake takes it for the same."""
    return Path(shutil.copytree(source, target, copy_function=shutil.copy2))


def copy_checkout(folder):
    """With new times on every file, as a reinstall gives. Returns the environment in which it is run."""
    for name in ("src", "resources", "workflow", "profiles", "config"):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(CHECKOUT / name, folder / name, copy_function=shutil.copy, ignore=ignore)
    shutil.copy(CHECKOUT / "Snakefile", folder)
    return os.environ | {"PYTHONPATH": str(folder / "src")}


def read_csv(path):
    with Path(path).open(newline="") as stream:
        return list(csv.DictReader(stream))


def read_events(path):
    with uproot.open(Path(path)) as file:
        return file["events"].arrays(library="np")


def job_warnings(out, job):
    return json.loads((out / "results" / "provenance" / f"{job}.json").read_text())["warnings"]


def assert_same_events(first, second, ignore=()):
    first, second = read_events(first), read_events(second)
    assert list(first) == list(second)
    assert len(first["timestamp_ns"]) > 0
    for name in first.keys() - set(ignore):
        np.testing.assert_array_equal(first[name], second[name], err_msg=name)


def assert_same_numbers(first, second):
    """To the last bit."""
    for table in ("auc", "counts", "differences", "working_points", "checks", "cut_flow"):
        assert read_csv(first / "results" / f"{table}.csv") == read_csv(
            second / "results" / f"{table}.csv"
        ), table
    for tree in ("scores.root", "applied/search.root"):
        assert_same_events(first / "results" / tree, second / "results" / tree)
