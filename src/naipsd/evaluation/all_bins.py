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
from naipsd.evaluation.purity import BinPurity, TaggedBin, purities
from naipsd.evaluation.roc import Roc
from naipsd.evaluation.summary import BinEvaluation, Row, evaluate_bin
from naipsd.evaluation.working_points import nuclear_side, side_sign
from naipsd.settings.evaluation import Evaluation

_EDGES = ["e_low_kev", "e_high_kev"]
_ERRORS = ["delong_error", "delong_low", "delong_high", "total_error"]
# The columns with which each table begins. Any others follow in the order in which its rows have them.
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
    """The results of all bins."""

    tables: dict[str, list[Row]]  # as in FIRST_COLUMNS
    roc: dict[tuple[float, float], dict[tuple[str, str], Roc]]  # by bin, and by method and evaluation
    events: Table  # with their held-out scores
    sides: dict[str, str]  # by method: the side of a cut that nuclear recoils lie on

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
        shown = self.tables["auc"]
        runs_alike = all(row["passed"] for row in self.tables["checks"] if row["check"] == "run_conditions")
        if runs_alike:  # conditions_matched then only repeats held_out
            shown = [row for row in shown if row["evaluation"] != "conditions_matched"]
        return auc_table(shown, note, remarks)


def _sides_and_purities(
    held_out: Iterable[tuple[EnergyBin, Table]],
    methods: Sequence[str],
    settings: Evaluation,
    neutron_runs: Sequence[str],
) -> tuple[dict[str, str], dict[float, BinPurity]]:
    """What all bins decide together: each method's nuclear side, and each analysed bin's purity.

    The purities are keyed by the bins' lower edges.
    """
    bins = {}
    for bin_, scores in held_out:
        if scores:
            from_source = np.isin(bin_.events["run"], neutron_runs)
            bins[bin_.low_kev] = TaggedBin(scores, bin_.events["label"], bin_.pulses.energy_kev, from_source)

    sides = {}
    for name in methods:
        scores_and_labels = [(tagged.scores[name], tagged.labels) for tagged in bins.values()]
        sides[name] = nuclear_side(name, scores_and_labels)

    oriented_bins = []
    for tagged in bins.values():
        oriented = {name: side_sign(name, sides[name]) * tagged.scores[name] for name in tagged.scores}
        oriented_bins.append(replace(tagged, scores=oriented))
    return sides, dict(zip(bins, purities(oriented_bins, settings), strict=True))


def _not_analysed(bin_: EnergyBin, methods: Sequence[str]) -> BinEvaluation:
    """Rows without figures, so that auc.csv lists every bin."""
    rows = []
    for name in methods:
        for evaluation in ("in_sample", "held_out", "energy_matched", "conditions_matched"):
            rows.append({"method": name, "evaluation": evaluation, **bin_.counts, "same_as": ""})
    return BinEvaluation(auc=rows)


def _analysed(
    bin_: EnergyBin,
    trained: dict[str, Trained],
    sides: dict[str, str],
    purity: BinPurity,
    matched: Matched,
    settings: Evaluation,
) -> BinEvaluation:
    result = evaluate_bin(
        scores={name: method.scores["label"] for name, method in trained.items()},
        shuffled={name: method.scores["shuffled_label"].held_out for name, method in trained.items()},
        labels=bin_.events["label"],
        shuffled_labels=bin_.events["shuffled_label"],
        energy_kev=bin_.pulses.energy_kev,
        settings=settings,
        log_gain=bin_.pulses.log_gain,
        folds=bin_.events["fold"],
        sides=sides,
        purity=purity.labelled,
    )
    if purity.check:
        result.add_check(purity.check)
    if not bin_.pulses.counted:
        result.add_check(noisy_energy_check(bin_.pulses, bin_.events["label"], settings))
    result.add_check(matched.check)

    if matched.check.passed:
        # The classes were recorded alike, so the matched scores are the held-out ones.
        held_out_rows = [row for row in result.auc if row["evaluation"] == "held_out"]
        result.auc.extend(row | {"evaluation": "conditions_matched"} for row in held_out_rows)
    elif matched_events := matched.bins.get(bin_.low_kev):
        scores = {name: matched.scores(bin_.low_kev, name) for name in trained}
        result.add_unweighted("conditions_matched", scores, matched_events["label"])
    return result


def _rows_by_table(bin_: EnergyBin, result: BinEvaluation, purity: BinPurity | None) -> dict[str, list[Row]]:
    """One bin's rows of each table in `FIRST_COLUMNS`."""
    status: Row = {"status": bin_.problem or "ok"}
    purity_row = purity.row if purity else status | {"labelled_share": 1.0, "labelled_error": 0.0}
    tables = {
        "auc": [row | status for row in result.auc],
        "counts": [bin_.counts | status],
        "differences": result.differences,
        "working_points": result.working_points,
        "checks": result.checks,
        "purity": [purity_row],
    }
    edges = {"e_low_kev": bin_.low_kev, "e_high_kev": bin_.high_kev}
    for name, rows in tables.items():
        tables[name] = [edges | row for row in rows]
    return tables


def _scored_events(bin_: EnergyBin, trained: dict[str, Trained], methods: Sequence[str]) -> Table:
    """One bin's part of scores.root. The scores are NaN where the bin is not analysed."""
    n_events = len(bin_.pulses)
    table = {name: bin_.events[name] for name in ("row", "run", "tagger", "timestamp_ns")}
    table["label"] = bin_.events["label"].astype(np.int32)
    table["energy_kev"] = bin_.pulses.energy_kev
    for name in methods:
        table[name] = trained[name].scores["label"].held_out if trained else np.full(n_events, np.nan)
    table["scored"] = np.full(n_events, bool(trained))
    table["fold"] = bin_.events["fold"].astype(np.int32)
    table["charge_pe"] = bin_.pulses.photoelectrons
    return table | bin_.pulses.variables


def _warning(check: str, failures: list[Row]) -> str:
    """The text for all the failures of one check, with the message of the worst."""
    methods = ", ".join(dict.fromkeys(row["method"] for row in failures))
    if methods == EVERY_METHOD:
        methods = "every method"
    n_bins = len({row["e_low_kev"] for row in failures})
    text = f"bias check {check} failed for {methods}, in {n_bins} energy bin(s); checks.csv lists them. "

    worst = max(failures, key=lambda row: abs(row["value"]))
    messages = {row["message"] for row in failures}
    same_everywhere = len(failures) > 1 and len(messages) == 1
    if not same_everywhere:
        text += f"The worst is at {worst['e_low_kev']:g}-{worst['e_high_kev']:g} keV. "
    return f"{text}{worst['message']}"


def _warn_of_failed_checks(checks: list[Row]) -> None:
    """One warning for each kind of check that failed."""
    failures: dict[str, list[Row]] = {}
    for row in checks:
        if not row["passed"] and row["severity"] == "warning":
            failures.setdefault(row["check"], []).append(row)
    for check, rows in failures.items():
        warn(_warning(check, rows))


def evaluate_bins(
    held_out: Iterable[tuple[EnergyBin, Table]],
    results: Iterable[BinResult],
    matched: Matched,
    methods: Sequence[str],
    settings: Evaluation,
    neutron_runs: Sequence[str] = (),
) -> Evaluated:
    """Evaluate every bin, and warn of failed checks.

    The bins are given twice, in rising energy, so that only one at a time is in memory in full. `held_out`
    has only their held-out scores, for what all bins decide together, and `results` has everything.
    """
    sides, purity_by_bin = _sides_and_purities(held_out, methods, settings, neutron_runs)
    if settings.nuclear_purity != 1 and not neutron_runs:
        warn("evaluation.nuclear_purity has no effect: it is for runs of kind nr, and there are none")

    tables: dict[str, list[Row]] = {name: [] for name in FIRST_COLUMNS}
    roc = {}
    events_of_bins = []
    for bin_, trained in results:
        purity = purity_by_bin.get(bin_.low_kev)
        if purity is None:
            result = _not_analysed(bin_, methods)
        else:
            result = _analysed(bin_, trained, sides, purity, matched, settings)
        for name, rows in _rows_by_table(bin_, result, purity).items():
            tables[name] += rows
        roc[bin_.low_kev, bin_.high_kev] = result.roc
        events_of_bins.append(_scored_events(bin_, trained, methods))
    _warn_of_failed_checks(tables["checks"])

    events = join(events_of_bins)
    original_order = np.argsort(events.pop("row"))
    return Evaluated(tables, roc, take(events, original_order), sides)
