# The functions, lists and settings that the other files of this folder have in common.
import math
import re
from functools import partial
from itertools import pairwise
from pathlib import Path

from naipsd.discriminants.registry import module_of
from naipsd.formats.order import natural_order
from naipsd.settings.config import LABELLED_KINDS, identity
from naipsd.settings.methods import METHODS, inputs_of
from naipsd.workflow.directives import DeclaredSettings, NoSuchJob, Part, inputs_by_topic, required
from naipsd.workflow.paths import WHOLE_RUNS, bin_name
from naipsd.workflow.resources import resources_for

CONFIG = session.analysis.config
SHEET = [run.run for run in session.analysis.runs]
# In the order of their names, so that reordering the sheet changes no job of a tagged or source run.
RUNS = {run.run: run for run in sorted(session.analysis.runs, key=lambda run: run.run)}

# Not `script:`, which cannot share imports between jobs, and reruns whenever the package is reinstalled.
RUN_SCRIPT = "{params.command} {threads} > {log:q} 2>&1"
records = session.records
command = session.command
settings = partial(DeclaredSettings, CONFIG)
needs = partial(resources_for, session.size_mb)
outside_file = session.outside_files.declare


def one_of(names):
    """A wildcard constraint. Without names, it matches nothing."""
    return "|".join(map(re.escape, names)) or "(?!)"


# Runs


def runs(*kinds):
    return [name for name, run in RUNS.items() if run.kind in kinds]


def in_sheet_order(names):
    wanted = set(names)
    return [name for name in SHEET if name in wanted]


def run_of(wildcards):
    if wildcards.run not in RUNS:
        raise NoSuchJob(f"the run sheet has no run {wildcards.run}")
    return RUNS[wildcards.run]


def is_beam(wildcards):
    return run_of(wildcards).kind == "beam"


def raw_files(wildcards):
    run = run_of(wildcards)
    if CONFIG.simulation:
        return [f"simulated/{run.run}/part0.bin", f"simulated/{run.run}/part1.bin"]
    return [outside_file(path) for path in natural_order([Path(name) for name in run.files])]


def format_of(wildcards):
    """None leaves it to be recognised from the files."""
    return run_of(wildcards).format or CONFIG.digitiser.format


def parts(run):
    """A large run is decoded and integrated as several jobs."""
    return range(max(1, math.ceil(run.size_bytes / (1e6 * CONFIG.performance.part_mb))))


def hit_files(*names):
    return [f"results/hits/{name}/part{part}.root" for name in names for part in parts(RUNS[name])]


LABELLED = runs(*LABELLED_KINDS)
UNTAGGED = runs("untagged")
SOURCES = [] if CONFIG.has_known_scale() else runs("calibration")
MONITORED = SOURCES + LABELLED + UNTAGGED
# Otherwise there are only untagged runs, and the model brings its own photoelectron and scale.
CALIBRATED = bool(runs("calibration") or CONFIG.has_known_scale())
TAGGERS = sorted(CONFIG.channels.taggers) if runs("beam") else []
PAIRS = TAGGERS + ([WHOLE_RUNS] if runs("nr", "er") else [])

# Light steps of a small campaign would wait longer in a queue than they take, and gain nothing by threads.
SMALL = sum(run.size_bytes for run in RUNS.values()) < 1e6 * CONFIG.performance.local_below_mb
THREADS = 1 if SMALL else 4

# Methods

BINS = {bin_name(*edges): edges for edges in pairwise(CONFIG.energy_bins_kev)}
PAPER_METHODS = ("lnmt", "llr", "lc")
LLR = [method for method in CONFIG.methods if method == "llr"]
METHOD_MODULES = [module_of(method) for method in CONFIG.methods]


def trained(method, bin):
    """The file with a method's scores and model for an energy bin."""
    if METHODS[method].pooled:
        return f"work/pooled/{method}.npz"
    if method in PAPER_METHODS:
        return f"work/bins/{bin}/{method}.npz"
    return f"work/bins/{bin}/trained/{method}.npz"


def earlier_methods(wildcards):
    """The scores that a method is trained on."""
    return {name: trained(name, wildcards.bin) for name in inputs_of(wildcards.method, CONFIG.methods)}


def is_built_upon(method):
    """Then it needs nested cross-validation, to give the later method scores that owe nothing to a fold."""
    return any(method in inputs_of(other, CONFIG.methods) for other in CONFIG.methods)


def bin_results(methods):
    """The input `pulses`, and each method under its name, with one file per bin."""
    by_method = {method: [trained(method, bin) for bin in BINS] for method in methods}
    return {"pulses": expand("work/bins/{bin}/pulses.npz", bin=BINS), **by_method}


# Files that several steps read

CONDITIONS = expand("results/conditions/{run}.json", run=MONITORED)
SELECTED_TABLES = required(expand("work/selected/{run}.npz", run=LABELLED), "a run of kind beam, nr or er")
SELECTED_TRACES = expand("work/selected/{run}.traces", run=LABELLED)
TABLES = expand(
    "results/{table}.csv", table=["counts", "auc", "differences", "working_points", "checks", "purity"]
)
APPLIED = expand("results/applied/{run}.root", run=in_sheet_order(UNTAGGED))
TALLIES = expand("work/tallies/{run}.npz", run=in_sheet_order(UNTAGGED))
RUN_CHECKS = ["results/run_checks.csv"] if UNTAGGED else []

# The model for the untagged runs: the one that the configuration names, or else the one trained here.
GIVEN_MODEL = [Path(CONFIG.model)] if CONFIG.model and CONFIG.check_raw_files else []
TRAINED_MODEL = ["results/model.root"] if LABELLED else []
MODEL = [outside_file(path) for path in GIVEN_MODEL] or TRAINED_MODEL
MODEL_IDENTITY = [identity(path) for path in GIVEN_MODEL]

# The table that search.trigger_efficiency names, if any.
GIVEN_TRIGGER = [Path(path) for path in [CONFIG.search.trigger_efficiency] if path and CONFIG.check_raw_files]
TRIGGER_TABLE = [outside_file(path) for path in GIVEN_TRIGGER]
TRIGGER_IDENTITY = [identity(path) for path in GIVEN_TRIGGER]

# Settings that several steps use

CRYSTAL = [
    "channels.crystal",
    "digitiser.sample_ns",
    "digitiser.adc_bits",
    "digitiser.pretrigger_ns",
    "digitiser.polarity",
]
CRYSTAL_INTEGRATION = [
    "integration.arrival_fraction",
    "integration.threshold_photoelectrons",
    "integration.widen_samples",
]
