"""roc.root and efficiency.root: curves as graphs to draw in ROOT."""

from collections import defaultdict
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
    """Write a graph of each curve. `curves` are by the edges of their bin, then by method and evaluation."""
    with create_with_record(path, provenance.record("roc")) as file:
        for (low_kev, high_kev), curves_of_bin in curves.items():
            folder = folder_name(low_kev, high_kev)
            for (method, evaluation), roc in curves_of_bin.items():
                file[f"{folder}/{method}_{evaluation}"] = graph(
                    title=f"{method}, {evaluation}, {low_kev:g}-{high_kev:g} keV{provenance.note}",
                    labels=("Electron recoils accepted", "Nuclear recoils accepted"),
                    x=roc.false_positive,
                    y=roc.true_positive,
                    x_error=roc.false_positive_error,
                    y_error=roc.true_positive_error,
                )


def write_efficiencies(path: Path, rows: list[Row], anchor_kev: float, provenance: Provenance) -> None:
    """Write a graph for each selection and class of recoil, from the rows of efficiency.csv."""
    curves = defaultdict(list)
    for row in rows:
        curves[row["selection"], row["recoil"]].append(row)

    with create_with_record(path, provenance.record("efficiency", anchor_kev=anchor_kev)) as file:
        for (selection, recoil), points in curves.items():
            low_kev = np.array([point["e_low_kev"] for point in points])
            high_kev = np.array([point["e_high_kev"] for point in points])
            file[f"{selection}_{recoil}"] = graph(
                title=f"{selection}, {recoil} recoils, held out{provenance.note}",
                labels=(energy_label(anchor_kev), "Efficiency"),
                x=(low_kev + high_kev) / 2,
                y=np.array([point["efficiency"] for point in points]),
                x_error=(high_kev - low_kev) / 2,
                y_error=np.array([point["error"] for point in points]),
            )
