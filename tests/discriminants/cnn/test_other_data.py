"""The network through the workflow, on data that our simulator did not make."""

import numpy as np
import pytest
import yaml
from sklearn.metrics import roc_auc_score
from workflows import read_csv, read_events, run_jobs, write_config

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
    events, truth = read_events(results / "scores.root"), read_csv(data / "campaign" / "truth.csv")
    ideal = np.zeros(len(events["run"]))
    for run in set(events["run"]):
        own = events["run"] == run
        true = sorted(
            (int(row["timestamp_ns"]), float(row["ideal_llr"])) for row in truth if row["run"] == run
        )
        true_ns, ratios = map(np.array, zip(*true, strict=True))
        ideal[own] = ratios[np.searchsorted(true_ns, events["timestamp_ns"][own] - 2000)]
    place = np.digitize(events["energy_kev"], [5, 10, 15, 20, 25, 30, 35])
    ceiling = np.mean([roc_auc_score(events["label"][place == own], ideal[place == own]) for own in range(8)])
    assert (aucs["lnmt"] + ceiling) / 2 <= aucs["cnn"] < ceiling


def test_it_beats_tail_over_total_on_the_recorded_neutron_source(data, tmp_path):
    assert analysed(data / "ambe", tmp_path)[1]["cnn"] > 0.808
