"""The tables of `evaluate`, read back, and the best method of each bin."""

import math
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
_TEXT = {"method", "other", "evaluation", "status", "check", "message", "data"}
_TEXT |= {"same_as", "severity", "nuclear_side"}
# With no other bin to choose by. The first two start from whichever method their training folds favour.
_CHOSEN_BEFOREHAND = ("svm", "bdt", "photon", "lc", "lnmt", "llr")


def _typed(name: str, cell: str) -> Any:
    if name in _TEXT:
        return cell
    if name == "passed":
        return cell == "true"
    return int(cell) if name in ("n_nr", "n_er") else float(cell)


def _by(rows: list[Row], *names: str) -> dict[tuple[Any, ...], Row]:
    return {(row["e_low_kev"], *(row[name] for name in names)): row for row in rows}


@dataclass(frozen=True)
class Best:
    """The method for a bin, chosen without that bin's events."""

    method: str
    auc: Row  # held out, on the side that its cuts keep
    lead: Row | None  # over lnMT; None if it is lnMT, or lnMT was not run
    doubts: list[Row]  # failed checks that bear on the held-out figure


class Results:
    """A bin is its row of counts.csv, with a `title`."""

    def __init__(self, tables: Mapping[str, list[Row]]) -> None:
        self.bins: list[Row] = [
            row | {"title": bin_title(row["e_low_kev"], row["e_high_kev"])} for row in tables["counts"]
        ]
        self.analysed = [bin_ for bin_ in self.bins if bin_["status"] == "ok"]
        self.methods: list[str] = list(dict.fromkeys(row["method"] for row in tables["auc"]))
        self.working_points = tables["working_points"]
        self.acceptances: list[float] = sorted({row["target_acceptance"] for row in self.working_points})
        self.evaluations: set[str] = {row["evaluation"] for row in tables["auc"]}
        # The tables of the first release have no anchor, sides, purity or severity.
        self.anchor_kev: float = self.bins[0].get("anchor_kev", DEFAULT_ANCHOR_KEV)
        self.turned: set[str] = {  # the methods that are cut on the other side than in NaI:Tl
            row["method"]
            for row in self.working_points
            if side_sign(row["method"], row.get("nuclear_side")) != METHODS[row["method"]].sign
        }
        self._aucs = _by(tables["auc"], "method", "evaluation")
        self._differences = _by(tables["differences"], "method", "other")
        self._points = _by(self.working_points, "method", "target_acceptance")
        self._purities = _by(tables.get("purity", []))
        self._failed: dict[tuple[float, str], list[Row]] = {}
        for row in tables["checks"]:
            if not row["passed"]:
                self._failed.setdefault((row["e_low_kev"], row["method"]), []).append(row)
        if not any(row["check"] == "run_conditions" for rows in self._failed.values() for row in rows):
            self.evaluations.discard("conditions_matched")  # it only repeats held_out
        self.impure: bool = "purity_corrected" in self.evaluations or any(
            row["check"] == "nuclear_purity" for rows in self._failed.values() for row in rows
        )

    @classmethod
    def read(cls, paths: Iterable[Path]) -> "Results":
        """Each table is known by the name of its file."""
        return cls(
            {
                path.stem: [
                    {name: _typed(name, cell) for name, cell in row.items()} for row in read_csv(path)
                ]
                for path in paths
            }
        )

    def auc(self, bin_: Row, method: str, evaluation: str = "held_out") -> Row:
        """Its `auc` is NaN where the bin lacks that evaluation."""
        lacking = {"auc": math.nan, "total_error": math.nan}
        return self._aucs.get((bin_["e_low_kev"], method, evaluation), lacking)

    def auc_as_cut(self, bin_: Row, method: str, evaluation: str = "held_out") -> Row:
        row = self.auc(bin_, method, evaluation)
        return row | {"auc": 1 - row["auc"]} if method in self.turned else row

    def same_as(self, bin_: Row, method: str, evaluation: str = "held_out") -> str:
        """The earlier method that gives exactly the same scores; empty if there is none."""
        other = self.auc(bin_, method, evaluation).get("same_as", "")
        return other if other in METHODS else ""

    def lead(self, bin_: Row, method: str) -> Row:
        """Over lnMT, which must be among the methods, and which is cut on its nuclear side."""
        row = self._differences[bin_["e_low_kev"], method, "lnmt"]
        return row | {"difference": row["lead"], "error": row["lead_error"]} if "lead" in row else row

    def purity(self, bin_: Row) -> Row:
        return self._purities[(bin_["e_low_kev"],)]

    def has_lead(self, method: str) -> bool:
        return method != "lnmt" and "lnmt" in self.methods

    def working_point(self, bin_: Row, method: str, acceptance: float) -> Row:
        return self._points[bin_["e_low_kev"], method, acceptance]

    def failed_checks(self, bin_: Row, method: str, severity: str = "warning") -> list[Row]:
        """With those that bear on every method."""
        rows = [
            row for name in (EVERY_METHOD, method) for row in self._failed.get((bin_["e_low_kev"], name), [])
        ]
        return [row for row in rows if row.get("severity", "warning") == severity]

    def best(self, bin_: Row) -> Best:
        """That with the greatest mean AUC in the other bins, so that the choice cannot flatter its figure.

        Of equals it is the first and so the simplest. One whose labels leak wins only if all of them leak.
        """
        others = [other for other in self.analysed if other["e_low_kev"] != bin_["e_low_kev"]]

        def rank(method: str) -> tuple[bool, float]:
            leaks = any(row["check"] == "shuffled_labels" for row in self.failed_checks(bin_, method))
            if others:
                return not leaks, round(sum(self.auc_as_cut(other, method)["auc"] for other in others), 12)
            return not leaks, -(*_CHOSEN_BEFOREHAND, method).index(method)

        method = max(self.methods, key=rank)
        method = self.same_as(bin_, method) or method
        lead = self.lead(bin_, method) if self.has_lead(method) else None
        return Best(method, self.auc_as_cut(bin_, method), lead, self.failed_checks(bin_, method))
