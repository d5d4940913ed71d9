"""The AUCs as a table for the terminal."""

from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any

from naipsd.settings.methods import METHODS

# The figures to be quoted come last, where the eye rests.
_HEADINGS = {
    "in_sample": "AUC in sample, as the paper takes it",
    "held_out": "AUC held out, to be quoted",
    "conditions_matched": "AUC held out, with the runs brought to the same conditions",
    "purity_corrected": "AUC held out, for true nuclear recoils",
}


def _cell(row: dict[str, Any]) -> str:
    if row.get("same_as"):
        return f"same as {METHODS[row['same_as']].title}"
    return f"{row['auc']:.3f} ± {row['total_error']:.3f}"


def _lines(rows: list[dict[str, Any]]) -> list[str]:
    """The table of one evaluation: a line for each energy bin, and a column for each method."""
    titles = dict.fromkeys(METHODS[row["method"]].title for row in rows)
    header = f"{'keV':>11} {'nuclear':>8} {'electron':>8}"
    header += "".join(f"{title:>16}" for title in titles)
    lines = [header]
    for (low_kev, high_kev), group in groupby(rows, key=itemgetter("e_low_kev", "e_high_kev")):
        rows_of_bin = list(group)
        first = rows_of_bin[0]
        energies = f"{low_kev:g}-{high_kev:g}"
        line = f"{energies:>11} {first['n_nr']:>8} {first['n_er']:>8}"
        if first["status"] == "ok":
            line += "".join(f"{_cell(row):>16}" for row in rows_of_bin)
        else:
            line += "  too few events"
        lines.append(line)
    return lines


def auc_table(rows: list[dict[str, Any]], note: str, remarks: Sequence[str] = ()) -> str:
    """From the rows of auc.csv. `note` ends each heading, and `remarks` follow the tables."""
    by_evaluation = {}
    for evaluation in _HEADINGS:
        rows_of_evaluation = [row for row in rows if row["evaluation"] == evaluation]
        if rows_of_evaluation:
            by_evaluation[evaluation] = rows_of_evaluation

    headings = dict(_HEADINGS)
    if len(by_evaluation) > 2:  # a corrected table follows, and that is the one to quote
        headings["held_out"] = "AUC held out, uncorrected"

    sections = []
    for evaluation, rows_of_evaluation in by_evaluation.items():
        heading = headings[evaluation] + note
        sections.append("\n".join([heading, *_lines(rows_of_evaluation)]))
    return "\n\n".join([*sections, *remarks]) + "\n"
