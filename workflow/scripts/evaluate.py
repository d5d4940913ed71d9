"""Rule evaluate."""

import warnings
from typing import Any

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.evaluation.auc_table import auc_table
from naipsd.evaluation.summary import BinEvaluation, evaluate_bin
from naipsd.selection.table import Table, join, take
from naipsd.stages.bin_results import bin_results
from naipsd.storage.atomic import write_text
from naipsd.storage.bins import EnergyBin, Trained
from naipsd.storage.drawables import folder_name, graph
from naipsd.storage.plainfiles import Row, write_csv
from naipsd.storage.rootfiles import create, write_record, write_tree
from naipsd.workflow.job import Job

_EDGES = ["e_low_kev", "e_high_kev"]
_FIRST_COLUMNS = {
    "auc": ["method", "evaluation", "auc", "auc_error", "n_nr", "n_er"],
    "counts": ["n_nr", "n_er", "status"],
    "differences": ["method", "other", "difference", "error", "significance"],
    "working_points": ["method", "target_acceptance", "threshold", "acceptance", "leakage"],
    "checks": ["method", "check", "value", "error", "passed", "message"],
}


def _evaluate(job: Job, bin_: EnergyBin, trained: dict[str, Trained]) -> BinEvaluation:
    if bin_.problem:
        kinds = ("in_sample", "held_out", "energy_matched")
        return BinEvaluation(
            [
                {"method": name, "evaluation": kind, **bin_.counts}
                for name in job.config.methods
                for kind in kinds
            ]
        )
    return evaluate_bin(
        {name: method.scores["label"] for name, method in trained.items()},
        {name: method.scores["shuffled_label"].held_out for name, method in trained.items()},
        bin_.events["label"],
        bin_.events["shuffled_label"],
        bin_.pulses.energy_kev,
        job.config.evaluation,
        bin_.pulses.log_gain,
    )


def _events(job: Job, bin_: EnergyBin, trained: dict[str, Trained]) -> Table:
    count = len(bin_.pulses)
    table = {name: bin_.events[name] for name in ("row", "run", "tagger", "timestamp_ns")}
    table |= {"label": bin_.events["label"].astype(np.int32), "energy_kev": bin_.pulses.energy_kev}
    for name in job.config.methods:
        table[name] = trained[name].scores["label"].held_out if trained else np.full(count, np.nan)
    table |= {"scored": np.full(count, bool(trained)), "fold": bin_.events["fold"].astype(np.int32)}
    return table | {"charge_pe": bin_.pulses.charge_pe} | bin_.pulses.variables


def _write_roc(file: Any, bin_: EnergyBin, result: BinEvaluation, note: str) -> None:
    for (method, kind), roc in result.roc.items():
        file[f"{folder_name(bin_.low_kev, bin_.high_kev)}/{method}_{kind}"] = graph(
            f"{method}, {kind}, {bin_.title}{note}",
            ("Electron recoils accepted", "Nuclear recoils accepted"),
            roc.false_positive,
            roc.true_positive,
            roc.false_positive_error,
            roc.true_positive_error,
        )


def _warn_of_failed_checks(checks: list[Row]) -> None:
    """One warning for each kind of check, with its worst case."""
    failures = [row for row in checks if not row["passed"]]
    for check in dict.fromkeys(row["check"] for row in failures):
        rows = [row for row in failures if row["check"] == check]
        worst = max(rows, key=lambda row: abs(row["value"]))
        methods = ", ".join(dict.fromkeys(row["method"] for row in rows))
        warnings.warn(
            f"bias check {check} failed for {methods}, in {len({row['e_low_kev'] for row in rows})} energy "
            f"bin(s); checks.csv lists them. The worst is at {worst['e_low_kev']:g}-{worst['e_high_kev']:g} "
            f"keV. {worst['message']}",
            DataWarning,
            stacklevel=1,
        )


def run(job: Job) -> None:
    tables: dict[str, list[Row]] = {name: [] for name in _FIRST_COLUMNS}
    events = []
    note = job.provenance.note
    with create(job.output("roc")) as file:
        write_record(file, job.provenance.record("roc"))
        for bin_, trained in bin_results(job):
            result = _evaluate(job, bin_, trained)
            _write_roc(file, bin_, result, note)
            events.append(_events(job, bin_, trained))
            status = {"status": bin_.problem or "ok"}
            rows = vars(result) | {
                "counts": [bin_.counts | status],
                "auc": [row | status for row in result.auc],
            }
            for name, table in tables.items():
                table += [
                    {"e_low_kev": bin_.low_kev, "e_high_kev": bin_.high_kev} | row for row in rows[name]
                ]

    scores = join(events)
    scores = take(scores, np.argsort(scores.pop("row")))
    with create(job.output("scores")) as file:
        write_tree(file, "events", scores, f"Selected events and their held-out scores{note}")
        write_record(file, job.provenance.record("scores"))
    for name, table in tables.items():
        write_csv(job.output(name), _EDGES + _FIRST_COLUMNS[name], table, job.provenance)
    write_text(job.output("summary"), auc_table(tables["auc"], note))
    _warn_of_failed_checks(tables["checks"])
