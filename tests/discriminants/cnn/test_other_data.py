"""The network through the workflow, on data that our simulator did not make."""

import numpy as np
import pytest
import yaml
from sklearn.metrics import roc_auc_score
from workflows import read_csv, read_events, run_jobs, write_config

from naipsd.evaluation.auc import auc_of, paired_difference

pytestmark = [pytest.mark.slow, pytest.mark.needs("cnn")]


def analysed(source, folder):
    """The results, and the mean held-out AUCs of lnMT and the network. The shuffled control must pass."""
    config = yaml.safe_load((source / "config.yaml").read_text())
    config |= {"runs": str(source / "runs.tsv"), "methods": ["lnmt", "cnn"]}
    results = run_jobs(write_config(folder / "config.yaml", config), folder, ["evaluate"]) / "results"
    checks = [row for row in read_csv(results / "checks.csv") if row["check"] == "shuffled_labels"]
    assert {row["passed"] for row in checks if row["method"] == "cnn"} == {"true"}
    rows = [row for row in read_csv(results / "auc.csv") if row["evaluation"] == "held_out"]
    aucs = {
        name: float(np.mean([float(row["auc"]) for row in rows if row["method"] == name]))
        for name in config["methods"]
    }
    print(f"\n{source.name}: {aucs}")
    return results, aucs


def test_it_closes_half_of_the_gap_on_the_independent_campaign(data, tmp_path):
    results, aucs = analysed(data / "campaign", tmp_path)
    events = read_events(results / "scores.root")
    truth = read_csv(data / "campaign" / "truth.csv")
    ideal = np.zeros(len(events["run"]))
    for run in set(events["run"]):
        in_run = events["run"] == run
        true = sorted(
            (int(row["timestamp_ns"]), float(row["ideal_llr"])) for row in truth if row["run"] == run
        )
        true_ns, ratios = map(np.array, zip(*true, strict=True))
        ideal[in_run] = ratios[np.searchsorted(true_ns, events["timestamp_ns"][in_run] - 2000)]
    energy_bin = np.digitize(events["energy_kev"], [5, 10, 15, 20, 25, 30, 35])
    bins = [energy_bin == index for index in range(8)]
    ceiling = np.mean([roc_auc_score(events["label"][rows], ideal[rows]) for rows in bins])
    assert (aucs["lnmt"] + ceiling) / 2 <= aucs["cnn"] < ceiling


def test_on_the_recorded_neutron_source_it_beats_the_mean_time_where_pulses_are_faint(data, tmp_path):
    """The AUC of tail over total, 0.808, is only a floor: lnMT, turned over, reaches it without training."""
    results, aucs = analysed(data / "ambe", tmp_path)
    assert aucs["cnn"] > 0.808

    events = read_events(results / "scores.root")
    faintest_bin = (events["energy_kev"] >= 60) & (events["energy_kev"] < 100)
    labels = events["label"][faintest_bin]
    network = auc_of(events["cnn"][faintest_bin], labels)
    mean_time = auc_of(events["lnmt"][faintest_bin], labels)  # here the neutrons are the slower class
    lead, error = paired_difference(network, mean_time)
    print(f"lead over lnMT: {lead:.4f} ± {error:.4f}")
    assert mean_time.value > 0.7
    assert lead > 3 * error
