# What the rule files share. Besides the outputs that it names, each job leaves a record of what it depended
# on and warned of, under the name of its log: logs/cut/LS0.log goes with results/provenance/cut/LS0.json.
import math
import re
import sys
from itertools import pairwise
from pathlib import Path

from naipsd.discriminants.registry import module_of
from naipsd.formats.order import natural_order
from naipsd.settings.config import LABELLED_KINDS, identity
from naipsd.settings.methods import METHODS, inputs_of
from naipsd.workflow.directives import imports, needs, required, run_script, settings, users_file
from naipsd.workflow.paths import WHOLE_RUNS, bin_name

CONFIG = session.analysis.config
RUNS = {run.run: run for run in session.analysis.runs}
BINS = {bin_name(*edges): edges for edges in pairwise(CONFIG.energy_bins_kev)}

# What a plain run makes, and what the report shows. Other files add to them, by `figures` and `section`.
TARGETS, TOPICS, SECTIONS = [], {}, {}

# Settings that several rules use.
CRYSTAL = [
    "channels.crystal",
    *(f"digitiser.{key}" for key in ("sample_ns", "adc_bits", "pretrigger_ns", "polarity")),
]
CRYSTAL_INTEGRATION = [
    f"integration.{key}" for key in ("arrival_fraction", "threshold_photoelectrons", "widen_samples")
]


def runs(*kinds):
    return [name for name, run in RUNS.items() if run.kind in kinds]


def run_of(wildcards):
    return RUNS.get(wildcards.run) or sys.exit(f"error: the run sheet has no run {wildcards.run}")


def is_beam(wildcards):
    return run_of(wildcards).kind == "beam"


def parts(run):
    """A large run is decoded and integrated as several jobs."""
    return range(max(1, math.ceil(run.size_bytes / (1e6 * CONFIG.performance.part_mb))))


def hit_files(*names):
    return [f"results/hits/{name}/part{part}.root" for name in names for part in parts(RUNS[name])]


def trained(method, bin):
    """The file with a method's scores and model for an energy bin."""
    if METHODS[method].pooled:
        return f"work/pooled/{method}.npz"
    return f"work/bins/{bin}/{'' if method in PAPER_METHODS else 'trained/'}{method}.npz"


def bin_results(methods):
    """The input `pulses`, and each method under its name, with one file per bin."""
    by_method = {method: [trained(method, bin) for bin in BINS] for method in methods}
    return {"pulses": expand("work/bins/{bin}/pulses.npz", bin=BINS), **by_method}


def is_built_upon(method):
    return any(method in inputs_of(other, CONFIG.methods) for other in CONFIG.methods)


def figures(topic, input, settings=(), **params):
    """Have workflow/scripts/draw_TOPIC.py fill results/figures/TOPIC, for the report."""
    TOPICS[topic] = {"input": input, "settings": settings, "params": params}


def section(name, title, input, settings=()):
    """Put resources/report/NAME.html in the report, filled by `naipsd.report.NAME_section.content(job)`."""
    SECTIONS[name] = {"title": title, "input": input, "settings": settings}


def one_of(names):
    return "|".join(map(re.escape, names)) or "(?!)"


LABELLED = runs(*LABELLED_KINDS)
TAGGERS = sorted(CONFIG.channels.taggers) if runs("beam") else []
PAIRS = TAGGERS + ([WHOLE_RUNS] if runs("nr", "er") else [])
PAPER_METHODS = ("lnmt", "llr", "lc")
LLR = [method for method in CONFIG.methods if method == "llr"]
TABLES = expand("results/{table}.csv", table=["counts", "auc", "differences", "working_points", "checks"])
# Otherwise there are only untagged runs, and the model brings its own photoelectron and scale.
CALIBRATED = bool(runs("calibration") or CONFIG.has_known_scale())

# Light steps of a small campaign would wait longer in a queue than they take, and gain nothing by threads.
SMALL = sum(run.size_bytes for run in RUNS.values()) < 1e6 * CONFIG.performance.local_below_mb
THREADS = 1 if SMALL else 4
