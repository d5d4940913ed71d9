"""The AUCs as a table for the terminal."""

from itertools import groupby
from typing import Any

from naipsd.settings.methods import METHODS


def _section(rows: list[dict[str, Any]]) -> list[str]:
    titles = dict.fromkeys(METHODS[row["method"]].title for row in rows)
    lines = [f"{'keV':>11} {'nuclear':>8} {'electron':>8}" + "".join(f"{title:>15}" for title in titles)]
    for (low, high), group in groupby(rows, key=lambda row: (row["e_low_kev"], row["e_high_kev"])):
        own = list(group)
        line = f"{f'{low:g}-{high:g}':>11} {own[0]['n_nr']:>8} {own[0]['n_er']:>8}"
        if own[0]["status"] == "ok":
            lines.append(line + "".join(f"  {row['auc']:.3f} ± {row['total_error']:.3f}" for row in own))
        else:
            lines.append(f"{line}  too few events")
    return lines


def auc_table(rows: list[dict[str, Any]], note: str) -> str:
    """From the rows of auc.csv. The held-out figures come last, where the eye rests."""
    headings = {"in_sample": "AUC in sample, as the paper takes it", "held_out": "AUC held out, to be quoted"}
    sections = [
        "\n".join([f"{heading}{note}", *_section([row for row in rows if row["evaluation"] == kind])])
        for kind, heading in headings.items()
    ]
    return "\n\n".join(sections) + "\n"
