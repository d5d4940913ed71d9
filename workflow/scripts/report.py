"""Rules report and check_cuts."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.plots.results import Results
from naipsd.report import overview
from naipsd.report.page import pictures, render
from naipsd.settings.views import leaves
from naipsd.storage.atomic import write_text
from naipsd.storage.plainfiles import read_json
from naipsd.storage.rootfiles import iterate_tree, open_root, read_record
from naipsd.workflow.job import Job
from naipsd.workflow.paths import WHOLE_RUNS
from naipsd.workflow.records import History, Record, warnings_of


def _channels(path: Path) -> list[Record]:
    with open_root(path) as file:
        return read_record(file, "events")["channels"]


def _applied(path: Path) -> np.ndarray:
    """How many events it has, and how many of them are selected."""
    flags = (piece["selected"] for piece in iterate_tree(path, "events", ["selected"]))
    return np.sum([(len(selected), selected.sum()) for selected in flags], axis=0)


def _section(job: Job, name: str) -> dict[str, Any]:
    """What the section's module makes of its inputs, which the rule names SECTION_INPUT."""
    prefix = f"{name}_"
    inputs = {key.removeprefix(prefix): paths for key, paths in job.inputs.items() if key.startswith(prefix)}
    return import_module(f"naipsd.report.sections.{name}").content(replace(job, inputs=inputs))


def run(job: Job) -> None:
    history = History.up_to(job.upstream)
    inputs = job.inputs
    pairs = (
        (read_json(summary, "cut"), iterate_tree(events, "events", ["label", "energy_kev"]))
        for summary, events in zip(job.paths("summaries"), job.paths("cuts"), strict=True)
    )
    content = {
        "only_cuts": job.rule == "check_cuts",
        "simulated": job.simulated,
        "warnings": warnings_of(history.jobs),
        "figures": pictures(job.paths("figures")),
        "results": inputs.get("tables") and Results.read(job.paths("tables")),
        "pmts": inputs["response"] and read_json(job.path("response"), "photoelectron")["fits"],
        "scale": inputs["calibration"] and read_json(job.path("calibration"), "calibration"),
        "selection": inputs["summaries"] and overview.selection(pairs, job.config.energy_bins_kev),
        "cuts_yaml": inputs["cuts_yaml"] and job.path("cuts_yaml").read_text(encoding="utf-8"),
        "whole_runs": WHOLE_RUNS,
        "hits": overview.hits({path.stem: _channels(path) for path in job.paths("events")}),
        "applied": {path.stem: _applied(path) for path in map(Path, inputs.get("applied", []))},
        "sections": [(name, title, _section(job, name)) for name, title in job.params.get("sections", [])],
        "kinds": dict(job.params["kinds"]),
        "inputs": history.outside_inputs,
        "settings": leaves({key: value for key, value in job.provenance.settings.items() if key != "jobs"}),
        "rules": overview.rules(history.jobs),
    }
    write_text(job.output("page"), render(content))
