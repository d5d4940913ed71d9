"""roc.root and efficiency.root."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from naipsd.evaluation.roc import Roc
from naipsd.storage.drawables import energy_label, folder_name, graph
from naipsd.storage.plainfiles import Row
from naipsd.storage.provenance import Provenance
from naipsd.storage.rootfiles import create_with_record


def write_roc(
    path: Path, curves: Mapping[tuple[float, float], Mapping[tuple[str, str], Roc]], provenance: Provenance
) -> None:
    """`curves` are by the edges of their bin, and by method and evaluation."""
    with create_with_record(path, provenance.record("roc")) as file:
        for (low_kev, high_kev), of_bin in curves.items():
            for (method, kind), roc in of_bin.items():
                file[f"{folder_name(low_kev, high_kev)}/{method}_{kind}"] = graph(
                    f"{method}, {kind}, {low_kev:g}-{high_kev:g} keV{provenance.note}",
                    ("Electron recoils accepted", "Nuclear recoils accepted"),
                    roc.false_positive,
                    roc.true_positive,
                    roc.false_positive_error,
                    roc.true_positive_error,
                )


def write_efficiencies(path: Path, rows: list[Row], anchor_kev: float, provenance: Provenance) -> None:
    """From the rows of efficiency.csv: a graph for each selection and class."""
    with create_with_record(path, provenance.record("efficiency", anchor_kev=anchor_kev)) as file:
        for selection, recoil in dict.fromkeys((row["selection"], row["recoil"]) for row in rows):
            own = [row for row in rows if (row["selection"], row["recoil"]) == (selection, recoil)]
            low, high, value, error = (
                np.array([row[name] for row in own])
                for name in ("e_low_kev", "e_high_kev", "efficiency", "error")
            )
            file[f"{selection}_{recoil}"] = graph(
                f"{selection}, {recoil} recoils, held out{provenance.note}",
                (energy_label(anchor_kev), "Efficiency"),
                (low + high) / 2,
                value,
                (high - low) / 2,
                error,
            )
