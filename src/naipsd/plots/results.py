"""The tables of the rule `evaluate`, read back, and the choice of each energy bin's best method."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from naipsd.evaluation.checks import EVERY_METHOD
from naipsd.evaluation.working_points import side_sign
from naipsd.plots.numbers import bin_title
from naipsd.settings.calibration import DEFAULT_ANCHOR_KEV
from naipsd.settings.methods import METHODS
from naipsd.storage.plainfiles import read_csv

Row = dict[str, Any]

_TEXT_COLUMNS = {
    "check",
    "data",
    "evaluation",
    "message",
    "method",
    "nuclear_side",
    "other",
    "same_as",
    "severity",
    "status",
}
_COUNT_COLUMNS = {"n_nr", "n_er"}
# The order of preference where there is no other bin to judge by. SVM and BDT come first because they start
# from whichever method their training folds favour.
_PREFERRED_METHODS = ("svm", "bdt", "photon", "lc", "lnmt", "llr")
_TIE_DECIMALS = 12  # sums of AUCs that differ only by rounding count as equal


def _parse_cell(column: str, cell: str) -> Any:
    if column in _TEXT_COLUMNS:
        return cell
    if column in _COUNT_COLUMNS:
        return int(cell)
    if column == "passed":
        return cell == "true"
    return float(cell)


def _read_table(path: Path) -> list[Row]:
    rows = []
    for cells in read_csv(path):
        rows.append({column: _parse_cell(column, cell) for column, cell in cells.items()})
    return rows


def _index(rows: list[Row], *columns: str) -> dict[tuple[Any, ...], Row]:
    """The rows by their values in these columns."""
    indexed = {}
    for row in rows:
        key = tuple(row[column] for column in columns)
        indexed[key] = row
    return indexed


def _reversed_methods(working_points: list[Row]) -> set[str]:
    """The methods whose cuts keep the other side than in NaI:Tl, as where nuclear recoils are slower."""
    methods = set()
    for row in working_points:
        method = row["method"]
        if side_sign(method, row.get("nuclear_side")) != METHODS[method].sign:
            methods.add(method)
    return methods


@dataclass(frozen=True)
class Best:
    """The method for a bin, chosen without that bin's events."""

    method: str
    auc: Row  # held out, on the side that its cuts keep
    lead: Row | None  # over lnMT; None if it is lnMT, or lnMT was not run
    failed_checks: list[Row]  # those that bear on the held-out AUC


class Results:
    """The tables by name: counts, auc, differences, working_points, checks and, if there is one, purity.

    An energy bin is given as its row of counts.csv, to which a `title` is added. Tables that the first
    release stored lack the purity and the columns anchor_kev, nuclear_side, lead and severity.
    """

    def __init__(self, tables: Mapping[str, list[Row]]) -> None:
        self.bins: list[Row] = [
            row | {"title": bin_title(row["e_low_kev"], row["e_high_kev"])} for row in tables["counts"]
        ]
        self.analysed = [bin_ for bin_ in self.bins if bin_["status"] == "ok"]
        self.anchor_kev: float = self.bins[0].get("anchor_kev", DEFAULT_ANCHOR_KEV)
        self.methods: list[str] = list(dict.fromkeys(row["method"] for row in tables["auc"]))
        self.working_points = tables["working_points"]
        self.acceptances: list[float] = sorted({row["target_acceptance"] for row in self.working_points})
        self.reversed_methods = _reversed_methods(self.working_points)

        self._aucs = _index(tables["auc"], "e_low_kev", "method", "evaluation")
        self._differences = _index(tables["differences"], "e_low_kev", "method", "other")
        self._working_points = _index(self.working_points, "e_low_kev", "method", "target_acceptance")
        self._purities = {row["e_low_kev"]: row for row in tables.get("purity", [])}

        failures = [row for row in tables["checks"] if not row["passed"]]
        self._failures: dict[tuple[float, str], list[Row]] = defaultdict(list)
        for row in failures:
            self._failures[row["e_low_kev"], row["method"]].append(row)

        failed_names = {row["check"] for row in failures}
        self.evaluations: set[str] = {row["evaluation"] for row in tables["auc"]}
        if "run_conditions" not in failed_names:
            self.evaluations.discard("conditions_matched")  # it only repeats held_out
        # Whether the neutron runs are known, or seem, to hold gamma rays.
        self.impure: bool = "purity_corrected" in self.evaluations or "nuclear_purity" in failed_names

    @classmethod
    def read(cls, paths: Iterable[Path]) -> "Results":
        """Read CSV files. Each table is known by the name of its file."""
        return cls({path.stem: _read_table(path) for path in paths})

    def auc(self, bin_: Row, method: str, evaluation: str = "held_out") -> Row:
        """The row of auc.csv. Its `auc` is NaN where the bin lacks that evaluation."""
        missing = {"auc": math.nan, "total_error": math.nan}
        return self._aucs.get((bin_["e_low_kev"], method, evaluation), missing)

    def auc_as_cut(self, bin_: Row, method: str, evaluation: str = "held_out") -> Row:
        """The same row for the side that the method's cuts keep: 1 − AUC for a reversed method."""
        row = self.auc(bin_, method, evaluation)
        if method in self.reversed_methods:
            return row | {"auc": 1 - row["auc"]}
        return row

    def same_as(self, bin_: Row, method: str, evaluation: str = "held_out") -> str:
        """The earlier method that gives exactly the same scores, or an empty text if there is none."""
        other = self.auc(bin_, method, evaluation).get("same_as", "")
        return other if other in METHODS else ""

    def has_lead(self, method: str) -> bool:
        """Whether the method can be compared with lnMT."""
        return method != "lnmt" and "lnmt" in self.methods

    def lead(self, bin_: Row, method: str) -> Row:
        """The `difference` between a method's held-out AUC and that of lnMT as it is cut, and its `error`."""
        row = self._differences[bin_["e_low_kev"], method, "lnmt"]
        if "lead" in row:
            return row | {"difference": row["lead"], "error": row["lead_error"]}
        return row

    def purity(self, bin_: Row) -> Row:
        return self._purities[bin_["e_low_kev"]]

    def working_point(self, bin_: Row, method: str, acceptance: float) -> Row:
        return self._working_points[bin_["e_low_kev"], method, acceptance]

    def failed_checks(self, bin_: Row, method: str, severity: str = "warning") -> list[Row]:
        """A method's failed checks of this severity, after those that bear on every method."""
        low_kev = bin_["e_low_kev"]
        rows = self._failures[low_kev, EVERY_METHOD] + self._failures[low_kev, method]
        return [row for row in rows if row.get("severity", "warning") == severity]

    def _learns_shuffled_labels(self, bin_: Row, method: str) -> bool:
        return any(row["check"] == "shuffled_labels" for row in self.failed_checks(bin_, method))

    def _summed_auc(self, bins: list[Row], method: str) -> float:
        total = sum(self.auc_as_cut(bin_, method)["auc"] for bin_ in bins)
        return round(total, _TIE_DECIMALS)

    def best(self, bin_: Row) -> Best:
        """The method with the greatest mean held-out AUC in the other bins (docs/report.md, equation 1).

        Leaving the bin itself out keeps the choice from biasing its AUC upwards. Of equal methods the first
        wins, which is the simplest. One that fails the shuffled-label check wins only if all of them fail.
        """
        candidates = [method for method in self.methods if not self._learns_shuffled_labels(bin_, method)]
        candidates = candidates or self.methods
        other_bins = [other for other in self.analysed if other["e_low_kev"] != bin_["e_low_kev"]]
        if other_bins:
            method = max(candidates, key=lambda candidate: self._summed_auc(other_bins, candidate))
        else:
            preferred = [method for method in _PREFERRED_METHODS if method in candidates]
            method = (preferred or candidates)[0]
        method = self.same_as(bin_, method) or method
        return Best(
            method=method,
            auc=self.auc_as_cut(bin_, method),
            lead=self.lead(bin_, method) if self.has_lead(method) else None,
            failed_checks=self.failed_checks(bin_, method),
        )
