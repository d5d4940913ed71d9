"""The AUCs as a table for the terminal."""

from collections.abc import Sequence
from itertools import groupby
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


def _section(rows: list[dict[str, Any]]) -> list[str]:
    titles = dict.fromkeys(METHODS[row["method"]].title for row in rows)
    lines = [f"{'keV':>11} {'nuclear':>8} {'electron':>8}" + "".join(f"{title:>16}" for title in titles)]
    for (low, high), group in groupby(rows, key=lambda row: (row["e_low_kev"], row["e_high_kev"])):
        own = list(group)
        line = f"{f'{low:g}-{high:g}':>11} {own[0]['n_nr']:>8} {own[0]['n_er']:>8}"
        if own[0]["status"] == "ok":
            lines.append(line + "".join(f"{_cell(row):>16}" for row in own))
        else:
            lines.append(f"{line}  too few events")
    return lines


def auc_table(rows: list[dict[str, Any]], note: str, remarks: Sequence[str] = ()) -> str:
    """From the rows of auc.csv. `note` ends each heading, and `remarks` follow the tables."""
    by_kind = {kind: own for kind in _HEADINGS if (own := [row for row in rows if row["evaluation"] == kind])}
    headings = _HEADINGS | ({"held_out": "AUC held out, uncorrected"} if len(by_kind) > 2 else {})
    sections = ["\n".join([f"{headings[kind]}{note}", *_section(own)]) for kind, own in by_kind.items()]
    return "\n\n".join([*sections, *remarks]) + "\n"
