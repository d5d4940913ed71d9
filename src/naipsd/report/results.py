"""The tables of `evaluate`, read back, and the best method of each bin."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from naipsd.report.numbers import bin_title
from naipsd.storage.plainfiles import read_csv

Row = dict[str, Any]
_TEXT = {"method", "other", "evaluation", "status", "check", "message", "data"}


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
    """The method with the greatest held-out AUC in a bin."""

    method: str
    auc: Row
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
        self._aucs = _by(tables["auc"], "method", "evaluation")
        self._differences = _by(tables["differences"], "method", "other")
        self._points = _by(self.working_points, "method", "target_acceptance")
        self._failed: dict[tuple[float, str], list[Row]] = {}
        for row in tables["checks"]:
            if not row["passed"]:
                self._failed.setdefault((row["e_low_kev"], row["method"]), []).append(row)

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
        return self._aucs[bin_["e_low_kev"], method, evaluation]

    def lead(self, bin_: Row, method: str) -> Row:
        """Over lnMT, which must be among the methods."""
        return self._differences[bin_["e_low_kev"], method, "lnmt"]

    def has_lead(self, method: str) -> bool:
        return method != "lnmt" and "lnmt" in self.methods

    def working_point(self, bin_: Row, method: str, acceptance: float) -> Row:
        return self._points[bin_["e_low_kev"], method, acceptance]

    def failed_checks(self, bin_: Row, method: str) -> list[Row]:
        return self._failed.get((bin_["e_low_kev"], method), [])

    def best(self, bin_: Row) -> Best:
        """Of equals, the first and so the simplest. One whose labels leak wins only if all of them leak."""

        def rank(method: str) -> tuple[bool, float]:
            leaks = any(row["check"] == "shuffled_labels" for row in self.failed_checks(bin_, method))
            return not leaks, round(self.auc(bin_, method)["auc"], 12)

        method = max(self.methods, key=rank)
        doubts = [row for row in self.failed_checks(bin_, method) if row["check"] != "in_sample_excess"]
        return Best(
            method, self.auc(bin_, method), self.lead(bin_, method) if self.has_lead(method) else None, doubts
        )
