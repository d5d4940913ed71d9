"""Rule evaluate."""

import json
import warnings
from typing import Any

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.evaluation.auc_table import auc_table
from naipsd.evaluation.checks import EVERY_METHOD, Check, noisy_energy_check
from naipsd.evaluation.crossfit import FoldScores
from naipsd.evaluation.purity import Purity, TaggedBin, purities
from naipsd.evaluation.summary import BinEvaluation, evaluate_bin
from naipsd.evaluation.working_points import nuclear_side, side_sign
from naipsd.selection.table import Table, join, take
from naipsd.stages.bin_results import bin_results
from naipsd.storage.atomic import write_text
from naipsd.storage.bins import EnergyBin, Trained
from naipsd.storage.drawables import folder_name, graph
from naipsd.storage.plainfiles import Row, open_arrays, read_json, write_csv
from naipsd.storage.rootfiles import create, write_record, write_tree
from naipsd.workflow.job import Job

_EDGES = ["e_low_kev", "e_high_kev"]
_ERRORS = ["delong_error", "delong_low", "delong_high", "total_error"]
_FIRST_COLUMNS = {
    "auc": ["method", "evaluation", "auc", "auc_error", "n_nr", "n_er", *_ERRORS, "status"],
    "counts": ["n_nr", "n_er", "status"],
    "differences": ["method", "other", "difference", "error", "significance"],
    "working_points": ["method", "target_acceptance", "threshold", "acceptance", "leakage"],
    "checks": ["method", "check", "value", "error", "passed", "message", "severity"],
    "purity": ["nuclear_share", "error", "status"],
}


def _across_bins(job: Job) -> tuple[dict[str, str], dict[float, Purity]]:
    """What all bins decide together: each method's nuclear side, and by its lower edge each bin's purity."""
    bins = [
        (
            bin_.low_kev,
            bin_.events,
            bin_.pulses.energy_kev,
            {name: own.scores["label"].held_out for name, own in trained.items()},
        )
        for bin_, trained in bin_results(job)
        if trained
    ]
    sides = {
        name: nuclear_side(name, [(scores[name], events["label"]) for _, events, _, scores in bins])
        for name in job.config.methods
    }
    tagged = {
        low_kev: TaggedBin(
            {name: side_sign(name, sides[name]) * own for name, own in scores.items()},
            events["label"],
            energy_kev,
            np.isin(events["run"], job.params["neutron_runs"]),
        )
        for low_kev, events, energy_kev, scores in bins
    }
    return sides, dict(zip(tagged, purities(list(tagged.values()), job.config.evaluation), strict=True))


def _not_analysed(job: Job, bin_: EnergyBin) -> BinEvaluation:
    kinds = ("in_sample", "held_out", "energy_matched", "conditions_matched")
    rows = [{"method": name, "evaluation": kind} for name in job.config.methods for kind in kinds]
    return BinEvaluation([row | bin_.counts | {"same_as": ""} for row in rows])


def _add_conditions(job: Job, result: BinEvaluation, bin_: EnergyBin, trained: dict[str, Trained]) -> None:
    """Where the classes were recorded alike, the matched scores are the held-out ones."""
    with open_arrays(job.path("matched"), "matched") as stored:
        check, own = Check(**stored.record["check"]), stored.group(json.dumps(bin_.low_kev))
    result.add_check(check)
    if check.passed:
        held_out = [row for row in result.auc if row["evaluation"] == "held_out"]
        result.auc.extend(row | {"evaluation": "conditions_matched"} for row in held_out)
    elif own:
        scores = {name: (own[f"{name}/held_out"], own[f"{name}/jitter"]) for name in trained}
        matched = {
            name: FoldScores(found, found, jitter[:0], jitter) for name, (found, jitter) in scores.items()
        }
        result.add_plain("conditions_matched", matched, own["label"])


def _evaluate(
    job: Job, bin_: EnergyBin, trained: dict[str, Trained], sides: dict[str, str], purity: Purity
) -> BinEvaluation:
    result = evaluate_bin(
        {name: method.scores["label"] for name, method in trained.items()},
        {name: method.scores["shuffled_label"].held_out for name, method in trained.items()},
        bin_.events["label"],
        bin_.events["shuffled_label"],
        bin_.pulses.energy_kev,
        job.config.evaluation,
        bin_.pulses.log_gain,
        folds=bin_.events["fold"],
        sides=sides,
        share=purity.labelled,
    )
    if purity.check:
        result.add_check(purity.check)
    if not bin_.pulses.counted:
        result.add_check(noisy_energy_check(bin_.pulses, bin_.events["label"], job.config.evaluation))
    _add_conditions(job, result, bin_, trained)
    return result


def _events(job: Job, bin_: EnergyBin, trained: dict[str, Trained]) -> Table:
    count = len(bin_.pulses)
    table = {name: bin_.events[name] for name in ("row", "run", "tagger", "timestamp_ns")}
    table |= {"label": bin_.events["label"].astype(np.int32), "energy_kev": bin_.pulses.energy_kev}
    for name in job.config.methods:
        table[name] = trained[name].scores["label"].held_out if trained else np.full(count, np.nan)
    table |= {"scored": np.full(count, bool(trained)), "fold": bin_.events["fold"].astype(np.int32)}
    return table | {"charge_pe": bin_.pulses.photoelectrons} | bin_.pulses.variables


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
    failures = [row for row in checks if not row["passed"] and row["severity"] == "warning"]
    for check in dict.fromkeys(row["check"] for row in failures):
        rows = [row for row in failures if row["check"] == check]
        worst = max(rows, key=lambda row: abs(row["value"]))
        methods = ", ".join(dict.fromkeys(row["method"] for row in rows))
        where = f"The worst is at {worst['e_low_kev']:g}-{worst['e_high_kev']:g} keV. " * (
            len({row["message"] for row in rows}) > 1 or len(rows) == 1
        )
        warnings.warn(
            f"bias check {check} failed for {'every method' if methods == EVERY_METHOD else methods}, in "
            f"{len({row['e_low_kev'] for row in rows})} energy bin(s); checks.csv lists them. {where}"
            f"{worst['message']}",
            DataWarning,
            stacklevel=1,
        )


def _remarks(job: Job, sides: dict[str, str]) -> list[str]:
    remarks = []
    if "photon" in sides and not read_json(job.path("calibration"), "calibration").get("counted", True):
        remarks.append(
            "Photoelectrons cannot be counted, so Photon is the likelihood of the trace itself; "
            "photoelectron.json says why."
        )
    if sides.get("lnmt") == "above":
        remarks.append(
            "Nuclear recoils are the slower class here, so the AUC of lnMT is under 0.5. Its cuts keep "
            "the longer times, and it separates as well as one minus that AUC."
        )
    return remarks


def run(job: Job) -> None:
    tables: dict[str, list[Row]] = {name: [] for name in _FIRST_COLUMNS}
    events = []
    note = job.provenance.note
    sides, purity_of = _across_bins(job)
    if job.config.evaluation.nuclear_purity != 1 and not job.params["neutron_runs"]:
        message = "evaluation.nuclear_purity has no effect: it is for runs of kind nr, and there are none"
        warnings.warn(message, DataWarning, stacklevel=1)
    with create(job.output("roc")) as file:
        write_record(file, job.provenance.record("roc"))
        for bin_, trained in bin_results(job):
            status = {"status": bin_.problem or "ok"}
            purity = purity_of.get(bin_.low_kev)
            result = _evaluate(job, bin_, trained, sides, purity) if purity else _not_analysed(job, bin_)
            _write_roc(file, bin_, result, note)
            events.append(_events(job, bin_, trained))
            rows = vars(result) | {
                "counts": [bin_.counts | status],
                "auc": [row | status for row in result.auc],
                "purity": [purity.row if purity else status | {"labelled_share": 1.0, "labelled_error": 0.0}],
            }
            edges = {"e_low_kev": bin_.low_kev, "e_high_kev": bin_.high_kev}
            for name, table in tables.items():
                table += [edges | row for row in rows[name]]

    scores = join(events)
    scores = take(scores, np.argsort(scores.pop("row")))
    with create(job.output("scores")) as file:
        write_tree(file, "events", scores, f"Selected events and their held-out scores{note}")
        write_record(file, job.provenance.record("scores"))
    for name, table in tables.items():
        write_csv(job.output(name), _EDGES + _FIRST_COLUMNS[name], table, job.provenance)
    alike = all(row["passed"] for row in tables["checks"] if row["check"] == "run_conditions")
    shown = [row for row in tables["auc"] if not (alike and row["evaluation"] == "conditions_matched")]
    write_text(job.output("summary"), auc_table(shown, note, _remarks(job, sides)))
    _warn_of_failed_checks(tables["checks"])
