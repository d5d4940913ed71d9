"""A finished analysis of simulated runs against their truth: against_truth.py OUT TRUTH.csv..."""

import sys
from pathlib import Path

import numpy as np
import uproot
from method_study import gap_closed, mean_auc

from naipsd.settings.methods import METHODS
from naipsd.storage.plainfiles import read_csv


def true_rows(events: dict[str, np.ndarray], truth: dict[str, np.ndarray]) -> np.ndarray:
    rows = np.zeros(len(events["run"]), int)
    for run in set(events["run"]):
        ours, theirs = events["run"] == run, np.flatnonzero(truth["run"] == run)
        true_ns = truth["timestamp_ns"][theirs].astype(np.int64)
        order = np.argsort(true_ns)
        rows[ours] = theirs[order[np.searchsorted(true_ns[order], events["timestamp_ns"][ours] - 2000)]]
    assert (np.abs(truth["timestamp_ns"][rows].astype(np.int64) - events["timestamp_ns"]) < 2000).all()
    return rows


def main(out: str, *truth_files: str) -> None:
    table = [row for path in truth_files for row in read_csv(Path(path))]
    truth = {name: np.array([row[name] for row in table]) for name in table[0]}
    with uproot.open(Path(out, "results", "scores.root")) as file:
        events = file["events"].arrays(library="np")
    rows, labels, energy_kev = true_rows(events, truth), events["label"], events["energy_kev"]
    true_kev = truth["energy_kev"].astype(float)
    for label, kind in ((1, "elastic"), (0, "gamma")):
        kinds = truth["kind"][rows][labels == label]
        print(f"{len(kinds)} events of label {label}, {np.mean(kinds == kind):.1%} {kind}")
    recoils = np.flatnonzero((truth["kind"] == "elastic") & (true_kev >= 5) & (true_kev <= 30))
    print(f"true 5-30 keV recoils kept: {np.isin(recoils, rows[labels == 1]).mean():.1%}")
    clear_of_the_cuts = (true_kev[rows] > 8) & (true_kev[rows] < 30)
    ratio = energy_kev[clear_of_the_cuts].sum() / true_kev[rows][clear_of_the_cuts].sum()
    print(f"energy over truth at 8-30 keV: {ratio:.3f}")

    counts = [row for row in read_csv(Path(out, "results", "counts.csv")) if row["status"] == "ok"]
    bins = [
        np.flatnonzero((energy_kev >= float(row["e_low_kev"])) & (energy_kev < float(row["e_high_kev"])))
        for row in counts
    ]
    of_mean_time, _ = mean_auc(-truth["mean_time_ns"][rows].astype(float), labels, bins)
    print(f"AUC of the true mean time: {of_mean_time:.4f}")
    scores = {name: method.sign * events[name] for name, method in METHODS.items() if name in events}
    for name, (auc, share, error) in gap_closed(
        scores, truth["ideal_llr"][rows].astype(float), labels, bins
    ).items():
        print(f"{name:>8}: AUC {auc:.4f}, closes {share:.0%} ± {error:.0%} of the gap")


if __name__ == "__main__":
    main(*sys.argv[1:])
