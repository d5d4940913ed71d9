"""results/cuts/PAIR.root: a pair's events, with each one's label and the cuts that it passed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.table import Table, join
from naipsd.selection.cuts import ELECTRON, NUCLEAR, Selection
from naipsd.storage.rootfiles import read_events, write_events


def read_candidates(paths: Mapping[str, Path], tagger: int | None) -> Table:
    """From the events files, by run: the events of the tagger at this place, or all."""
    tables = []
    for run, path in paths.items():
        table = read_events(path, keep=None if tagger is None else lambda piece: piece["tagger"] == tagger)
        tables.append({"run": np.full(len(table["timestamp_ns"]), run)} | table)
    return join(tables)


def write_cut(
    path: Path, events: Table, selection: Selection, tagger: str, record: dict[str, Any], *, in_pe: bool
) -> None:
    """Unless the charges are `in_pe`, they go into `charge_adc`."""
    if not in_pe:
        events = events | {"charge_adc": events["charge_pe"], "charge_pe": np.nan * events["charge_pe"]}
    added = {
        "tagger": np.full(len(selection.label), tagger),
        "label_at_any_energy": selection.label_at_any_energy,
        **{f"pass_{cut}": column for cut, column in selection.passed.items()},
        "label": selection.label,
    }
    write_events(path, events | added, "label is -1 if not selected", record)


def read_spectra_kev(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The energies of the electron and of the nuclear recoils, without the cut on energy."""
    label = "label_at_any_energy"
    events = read_events(path, [label, "energy_kev"], lambda piece: piece[label] >= 0)
    return events["energy_kev"][events[label] == ELECTRON], events["energy_kev"][events[label] == NUCLEAR]
