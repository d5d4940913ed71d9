"""Rules report and check_cuts."""

from collections import Counter
from dataclasses import replace
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.report.numbers import bin_title
from naipsd.report.page import pictures, render
from naipsd.report.results import Results
from naipsd.settings.views import leaves
from naipsd.storage.atomic import write_text
from naipsd.storage.plainfiles import read_json
from naipsd.storage.rootfiles import iterate_tree, open_root, read_record
from naipsd.workflow.job import Job
from naipsd.workflow.paths import WHOLE_RUNS
from naipsd.workflow.records import Record, lineage, outside_inputs, warnings_of


def _counts_in_bins(path: Path, edges_kev: list[float]) -> np.ndarray:
    """(label, bin). No bin includes its upper edge."""
    counts = np.zeros((2, len(edges_kev) + 1), int)
    for piece in iterate_tree(path, "events", ["label", "energy_kev"]):
        place = np.searchsorted(edges_kev, piece["energy_kev"], side="right")
        counts += [np.bincount(place[piece["label"] == label], minlength=counts.shape[1]) for label in (0, 1)]
    return counts[:, 1:-1]


def _selection(job: Job) -> dict[str, Any]:
    edges_kev, pairs = job.config.energy_bins_kev, []
    in_bins = np.zeros((2, len(edges_kev) - 1), int)
    total: dict[str, Counter[str]] = {}
    for path, events in zip(job.paths("summaries"), job.paths("cuts"), strict=True):
        summary, counts = read_json(path, "cut"), _counts_in_bins(events, edges_kev)
        in_bins += counts
        first, *later = summary["flow"]
        flow = {"start": first} | {step["cut"]: step for step in later}
        flow["bins"] = {"electron": int(counts[0].sum()), "nuclear": int(counts[1].sum())}
        for cut, step in flow.items():
            total.setdefault(cut, Counter()).update({name: step[name] for name in step.keys() - {"cut"}})
        pairs.append(summary | {"flow": flow, "has_tagger": summary["pair"] != WHOLE_RUNS})
    # A cut that only some pairs have makes no total.
    shared = {cut: dict(step) for cut, step in total.items() if all(cut in pair["flow"] for pair in pairs)}
    titles = [bin_title(*edges) for edges in pairwise(edges_kev)]
    return {
        "pairs": pairs,
        "total": shared,
        "bins": list(zip(titles, in_bins[1].tolist(), in_bins[0].tolist(), strict=True)),
        "pasteable": job.path("pasteable").read_text(encoding="utf-8"),
    }


def _hits(job: Job) -> dict[str, Any]:
    """A run without a beam uses only the crystal, so a channel's name may come from another run."""
    runs = {}
    names: dict[tuple[int, int], str] = {}
    for path in job.paths("events"):
        with open_root(path) as file:
            rows = read_record(file, "events")["channels"]
        runs[path.stem] = {(row["board"], row["channel"]): row["hits"] for row in rows}
        names |= {(row["board"], row["channel"]): row["used_as"] for row in rows if row["used_as"]}
    channels = sorted({channel for hits in runs.values() for channel in hits})
    return {"runs": runs, "channels": {channel: names.get(channel) for channel in channels}}


def _applied(path: Path) -> dict[str, Any]:
    counts = [
        (len(piece["selected"]), piece["selected"].sum())
        for piece in iterate_tree(path, "events", ["selected"])
    ]
    events, selected = np.sum(counts, axis=0).tolist()
    return {"run": path.stem, "events": events, "selected": selected}


def _rules(earlier: dict[str, Record]) -> list[dict[str, Any]]:
    records: dict[str, list[Record]] = {}
    for name, record in earlier.items():
        if record:
            records.setdefault(name.partition("/")[0], []).append(record)
    return [
        {
            "rule": rule,
            "jobs": len(own),
            "cpu_s": sum(record["cost"]["cpu_s"] for record in own),
            "memory_mb": max(record["cost"]["peak_memory_mb"] for record in own),
            "code": sorted({record["code"] for record in own}),
            "versions": sorted({record["naipsd_version"] for record in own}),
        }
        for rule, own in records.items()
    ]


def _provenance(job: Job, earlier: dict[str, Record]) -> dict[str, Any]:
    settings = {key: value for key, value in job.provenance.settings.items() if key != "jobs"}
    return {
        "settings": sorted(leaves(settings).items()),
        "inputs": sorted(outside_inputs(earlier.values())),
        "kinds": job.params["kinds"],
        "rules": _rules(earlier),
    }


def _section(job: Job, name: str) -> dict[str, Any]:
    """What its own module makes of the inputs that its rule file gave to `section`."""
    own = {
        key.removeprefix(f"{name}_"): paths for key, paths in job.inputs.items() if key.startswith(f"{name}_")
    }
    return import_module(f"naipsd.report.{name}_section").content(replace(job, inputs=own))


def run(job: Job) -> None:
    earlier, inputs = lineage(job.upstream), job.inputs
    content = {
        "only_cuts": job.rule == "check_cuts",
        "simulated": job.simulated,
        "warnings": warnings_of(earlier),
        "figures": pictures(job.paths("figures")),
        "results": inputs.get("tables") and Results.read(job.paths("tables")),
        "pmts": inputs["response"] and read_json(job.path("response"), "photoelectron")["fits"],
        "scale": inputs["calibration"] and read_json(job.path("calibration"), "calibration"),
        "selection": inputs["summaries"] and _selection(job),
        "hits": _hits(job),
        "applied": [_applied(Path(path)) for path in inputs.get("applied", [])],
        "sections": [(name, title, _section(job, name)) for name, title in job.params.get("sections", [])],
        "provenance": _provenance(job, earlier),
    }
    write_text(job.output("page"), render(content))
