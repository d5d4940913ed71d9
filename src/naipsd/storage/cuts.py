"""results/cuts/PAIR.root: a pair's events, with each one's label and the cuts that it passed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.table import Table, join
from naipsd.selection.cuts import ELECTRON, NUCLEAR, Selection
from naipsd.storage.rootfiles import read_events, write_events


def read_candidates(paths: Mapping[str, Path], tagger: int | None) -> Table:
    """Join the runs' events files: the events of the tagger with this number, or with None all events."""

    def has_tagger(piece: Table) -> np.ndarray:
        return piece["tagger"] == tagger

    tables = []
    for run, path in paths.items():
        table = read_events(path, keep=None if tagger is None else has_tagger)
        run_names = np.full(len(table["timestamp_ns"]), run)
        tables.append({"run": run_names} | table)
    return join(tables)


def write_cut(
    path: Path, events: Table, selection: Selection, tagger: str, record: dict[str, Any], *, in_pe: bool
) -> None:
    """Write a pair's events. Unless they are `in_pe`, the charges go into the branch `charge_adc`."""
    if not in_pe:
        charge_adc = events["charge_pe"]
        events = events | {"charge_adc": charge_adc, "charge_pe": np.full_like(charge_adc, np.nan)}
    added = {
        "tagger": np.full(len(selection.label), tagger),
        "label_at_any_energy": selection.label_at_any_energy,
        **{f"pass_{cut}": column for cut, column in selection.passed.items()},
        "label": selection.label,
    }
    write_events(path, events | added, "label is -1 if not selected", record)


def read_spectra_kev(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The energies of the electron and of the nuclear recoils, without the cut on energy."""

    def is_labelled(piece: Table) -> np.ndarray:
        return piece["label_at_any_energy"] >= 0

    events = read_events(path, ["label_at_any_energy", "energy_kev"], keep=is_labelled)
    labels = events["label_at_any_energy"]
    energy_kev = events["energy_kev"]
    return energy_kev[labels == ELECTRON], energy_kev[labels == NUCLEAR]
