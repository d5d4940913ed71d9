"""The tables of a whole analysis, from the scores of each energy bin."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from naipsd.core.table import Table, join, take
from naipsd.core.warn import warn
from naipsd.evaluation.auc_table import auc_table
from naipsd.evaluation.bins import BinResult, EnergyBin, Trained
from naipsd.evaluation.checks import EVERY_METHOD, noisy_energy_check
from naipsd.evaluation.matched import Matched
from naipsd.evaluation.purity import Purity, TaggedBin, purities
from naipsd.evaluation.roc import Roc
from naipsd.evaluation.summary import BinEvaluation, Row, evaluate_bin
from naipsd.evaluation.working_points import nuclear_side, side_sign
from naipsd.settings.evaluation import Evaluation

_EDGES = ["e_low_kev", "e_high_kev"]
_ERRORS = ["delong_error", "delong_low", "delong_high", "total_error"]
FIRST_COLUMNS = {
    "auc": [*_EDGES, "method", "evaluation", "auc", "auc_error", "n_nr", "n_er", *_ERRORS, "status"],
    "counts": [*_EDGES, "n_nr", "n_er", "status"],
    "differences": [*_EDGES, "method", "other", "difference", "error", "significance"],
    "working_points": [*_EDGES, "method", "target_acceptance", "threshold", "acceptance", "leakage"],
    "checks": [*_EDGES, "method", "check", "value", "error", "passed", "message", "severity"],
    "purity": [*_EDGES, "nuclear_share", "error", "status"],
}


@dataclass(frozen=True)
class Evaluated:
    tables: dict[str, list[Row]]  # as in FIRST_COLUMNS
    roc: dict[tuple[float, float], dict[tuple[str, str], Roc]]  # by bin, and by method and evaluation
    events: Table  # with their held-out scores
    sides: dict[str, str]

    def summary(self, note: str, counted: bool) -> str:
        """For the terminal. `note` ends each heading; `counted` is whether photoelectrons could be."""
        remarks = []
        if "photon" in self.sides and not counted:
            remarks.append(
                "Photoelectrons cannot be counted, so Photon is the likelihood of the trace itself; "
                "photoelectron.json says why."
            )
        if self.sides.get("lnmt") == "above":
            remarks.append(
                "Nuclear recoils are the slower class here, so the AUC of lnMT is under 0.5. Its cuts keep "
                "the longer times, and it separates as well as one minus that AUC."
            )
        alike = all(row["passed"] for row in self.tables["checks"] if row["check"] == "run_conditions")
        shown = [
            row for row in self.tables["auc"] if not (alike and row["evaluation"] == "conditions_matched")
        ]
        return auc_table(shown, note, remarks)


def _across_bins(
    held_out: Iterable[tuple[EnergyBin, Table]],
    methods: Sequence[str],
    settings: Evaluation,
    neutron_runs: Sequence[str],
) -> tuple[dict[str, str], dict[float, Purity]]:
    """What all bins decide together: each method's nuclear side, and by its lower edge each bin's purity."""
    bins = {
        bin_.low_kev: TaggedBin(
            scores, bin_.events["label"], bin_.pulses.energy_kev, np.isin(bin_.events["run"], neutron_runs)
        )
        for bin_, scores in held_out
        if scores
    }
    sides = {
        name: nuclear_side(name, [(own.scores[name], own.labels) for own in bins.values()])
        for name in methods
    }
    turned = [
        replace(
            own, scores={name: side_sign(name, sides[name]) * found for name, found in own.scores.items()}
        )
        for own in bins.values()
    ]
    return sides, dict(zip(bins, purities(turned, settings), strict=True))


def _not_analysed(bin_: EnergyBin, methods: Sequence[str]) -> BinEvaluation:
    kinds = ("in_sample", "held_out", "energy_matched", "conditions_matched")
    rows = [{"method": name, "evaluation": kind} for name in methods for kind in kinds]
    return BinEvaluation([row | bin_.counts | {"same_as": ""} for row in rows])


def _analysed(
    bin_: EnergyBin,
    trained: dict[str, Trained],
    sides: dict[str, str],
    purity: Purity,
    matched: Matched,
    settings: Evaluation,
) -> BinEvaluation:
    result = evaluate_bin(
        {name: method.scores["label"] for name, method in trained.items()},
        {name: method.scores["shuffled_label"].held_out for name, method in trained.items()},
        bin_.events["label"],
        bin_.events["shuffled_label"],
        bin_.pulses.energy_kev,
        settings,
        bin_.pulses.log_gain,
        folds=bin_.events["fold"],
        sides=sides,
        share=purity.labelled,
    )
    if purity.check:
        result.add_check(purity.check)
    if not bin_.pulses.counted:
        result.add_check(noisy_energy_check(bin_.pulses, bin_.events["label"], settings))
    result.add_check(matched.check)
    if (
        matched.check.passed
    ):  # where the classes were recorded alike, the matched scores are the held-out ones
        held_out = [row for row in result.auc if row["evaluation"] == "held_out"]
        result.auc.extend(row | {"evaluation": "conditions_matched"} for row in held_out)
    elif own := matched.bins.get(bin_.low_kev):
        scores = {name: matched.scores(bin_.low_kev, name) for name in trained}
        result.add_plain("conditions_matched", scores, own["label"])
    return result


def _rows(bin_: EnergyBin, result: BinEvaluation, purity: Purity | None) -> dict[str, list[Row]]:
    status, edges = {"status": bin_.problem or "ok"}, {"e_low_kev": bin_.low_kev, "e_high_kev": bin_.high_kev}
    rows = vars(result) | {
        "counts": [bin_.counts | status],
        "auc": [row | status for row in result.auc],
        "purity": [purity.row if purity else status | {"labelled_share": 1.0, "labelled_error": 0.0}],
    }
    return {name: [edges | row for row in rows[name]] for name in FIRST_COLUMNS}


def _events(bin_: EnergyBin, trained: dict[str, Trained], methods: Sequence[str]) -> Table:
    count = len(bin_.pulses)
    table = {name: bin_.events[name] for name in ("row", "run", "tagger", "timestamp_ns")}
    table |= {"label": bin_.events["label"].astype(np.int32), "energy_kev": bin_.pulses.energy_kev}
    for name in methods:
        table[name] = trained[name].scores["label"].held_out if trained else np.full(count, np.nan)
    table |= {"scored": np.full(count, bool(trained)), "fold": bin_.events["fold"].astype(np.int32)}
    return table | {"charge_pe": bin_.pulses.photoelectrons} | bin_.pulses.variables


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
        warn(
            f"bias check {check} failed for {'every method' if methods == EVERY_METHOD else methods}, in "
            f"{len({row['e_low_kev'] for row in rows})} energy bin(s); checks.csv lists them. {where}"
            f"{worst['message']}"
        )


def evaluate_bins(
    held_out: Iterable[tuple[EnergyBin, Table]],
    results: Iterable[BinResult],
    matched: Matched,
    methods: Sequence[str],
    settings: Evaluation,
    neutron_runs: Sequence[str] = (),
) -> Evaluated:
    """The bins come twice, rising, so that one at a time is in memory: first with only held-out scores."""
    sides, purity_of = _across_bins(held_out, methods, settings, neutron_runs)
    if settings.nuclear_purity != 1 and not neutron_runs:
        warn("evaluation.nuclear_purity has no effect: it is for runs of kind nr, and there are none")
    tables: dict[str, list[Row]] = {name: [] for name in FIRST_COLUMNS}
    roc, pieces = {}, []
    for bin_, trained in results:
        if purity := purity_of.get(bin_.low_kev):
            result = _analysed(bin_, trained, sides, purity, matched, settings)
        else:
            result = _not_analysed(bin_, methods)
        for name, rows in _rows(bin_, result, purity).items():
            tables[name] += rows
        roc[bin_.low_kev, bin_.high_kev] = result.roc
        pieces.append(_events(bin_, trained, methods))
    _warn_of_failed_checks(tables["checks"])
    events = join(pieces)
    return Evaluated(tables, roc, take(events, np.argsort(events.pop("row"))), sides)
