"""A finished analysis of simulated runs against their truth: against_truth.py OUT TRUTH.csv..."""

import sys
from pathlib import Path

import numpy as np
import uproot
from method_study import gap_closed, mean_auc

from naipsd.core.table import Table
from naipsd.settings.methods import METHODS
from naipsd.storage.plainfiles import read_csv

MATCH_NS = 2000  # an event's timestamp lies within this of the true time


def true_rows(events: Table, truth: Table) -> np.ndarray:
    """The row of the truth that each event matches, by its run and time."""
    true_ns = truth["timestamp_ns"].astype(np.int64)
    rows = np.zeros(len(events["run"]), int)
    for run in set(events["run"]):
        in_run = events["run"] == run
        candidates = np.flatnonzero(truth["run"] == run)
        candidates = candidates[np.argsort(true_ns[candidates])]
        earliest_ns = events["timestamp_ns"][in_run] - MATCH_NS
        rows[in_run] = candidates[np.searchsorted(true_ns[candidates], earliest_ns)]
    assert (np.abs(true_ns[rows] - events["timestamp_ns"]) < MATCH_NS).all()
    return rows


def read_truth(paths: tuple[str, ...]) -> Table:
    """The columns of all files, as strings."""
    rows = []
    for path in paths:
        rows += read_csv(Path(path))
    truth = {}
    for name in rows[0]:
        truth[name] = np.array([row[name] for row in rows])
    return truth


def print_selection(events: Table, truth: Table, rows: np.ndarray) -> None:
    """The purity, the efficiency and the energy scale of the selected events."""
    labels = events["label"]
    for label, kind in ((1, "elastic"), (0, "gamma")):
        kinds = truth["kind"][rows][labels == label]
        print(f"{len(kinds)} events of label {label}, {np.mean(kinds == kind):.1%} {kind}")

    true_kev = truth["energy_kev"].astype(float)
    recoils = np.flatnonzero((truth["kind"] == "elastic") & (true_kev >= 5) & (true_kev <= 30))
    print(f"true 5-30 keV recoils kept: {np.isin(recoils, rows[labels == 1]).mean():.1%}")

    clear_of_the_cuts = (true_kev[rows] > 8) & (true_kev[rows] < 30)
    ratio = events["energy_kev"][clear_of_the_cuts].sum() / true_kev[rows][clear_of_the_cuts].sum()
    print(f"energy over truth at 8-30 keV: {ratio:.3f}")


def analysed_bins(out: str, energy_kev: np.ndarray) -> list[np.ndarray]:
    """The events of each energy bin that had enough of them."""
    bins = []
    for row in read_csv(Path(out, "results", "counts.csv")):
        if row["status"] == "ok":
            inside = (energy_kev >= float(row["e_low_kev"])) & (energy_kev < float(row["e_high_kev"]))
            bins.append(np.flatnonzero(inside))
    return bins


def main(out: str, *truth_files: str) -> None:
    truth = read_truth(truth_files)
    with uproot.open(Path(out, "results", "scores.root")) as file:
        events = file["events"].arrays(library="np")
    rows = true_rows(events, truth)
    print_selection(events, truth, rows)

    labels = events["label"]
    bins = analysed_bins(out, events["energy_kev"])
    true_mean_time_ns = truth["mean_time_ns"][rows].astype(float)
    print(f"AUC of the true mean time: {mean_auc(-true_mean_time_ns, labels, bins).value:.4f}")
    scores = {name: method.sign * events[name] for name, method in METHODS.items() if name in events}
    ideal_llr = truth["ideal_llr"][rows].astype(float)
    for name, gap in gap_closed(scores, ideal_llr, labels, bins).items():
        print(f"{name:>8}: AUC {gap.auc:.4f}, closes {gap.fraction:.0%} ± {gap.error:.0%} of the gap")


if __name__ == "__main__":
    main(*sys.argv[1:])
