"""The files that users' own scripts rely on."""

import json

import numpy as np
import pytest
import uproot
import yaml
from workflows import SMALL_CONFIG, assert_same_events, changed_config, read_csv, read_events, run_jobs

from naipsd.storage.provenance import FORMAT_VERSION
from naipsd.version import __version__


def test_scores_have_the_documented_branches(small_run):
    with uproot.open(small_run / "results" / "scores.root") as file:
        types = file["events"].typenames()
    wanted = {"run": "char*", "tagger": "char*", "timestamp_ns": "int64_t", "label": "int32_t"}
    wanted |= dict.fromkeys(["energy_kev", "lnmt", "llr", "lc", "photon", "svm", "bdt"], "double")
    assert {name: types[name] for name in wanted} == wanted


def test_names_stay_text(small_run):
    events = read_events(small_run / "results" / "scores.root")
    assert set(events["run"]) == {"007", "beam.2-b"}
    assert set(events["tagger"]) == {"010", "LS.b-1"}
    assert set(yaml.safe_load((small_run / "results" / "cuts.yaml").read_text())["cuts"]["taggers"]) == {
        "010",
        "LS.b-1",
    }


def test_the_auc_table_has_every_bin_method_and_evaluation(small_run):
    rows = read_csv(small_run / "results" / "auc.csv")
    assert list(rows[0])[:8] == [
        "e_low_kev",
        "e_high_kev",
        "method",
        "evaluation",
        "auc",
        "auc_error",
        "n_nr",
        "n_er",
    ]
    assert (
        len({(row["e_low_kev"], row["method"], row["evaluation"]) for row in rows}) == len(rows) == 3 * 6 * 4
    )
    counts = read_csv(small_run / "results" / "counts.csv")
    labels = read_events(small_run / "results" / "scores.root")["label"]
    assert sum(int(row["n_nr"]) for row in counts) == labels.sum()
    assert sum(int(row["n_er"]) for row in counts) == (labels == 0).sum()


def test_every_root_file_has_ttrees_and_says_what_made_it(small_run):
    paths = list(small_run.rglob("*.root"))
    assert len(paths) > 15
    for path in paths:
        with uproot.open(path) as file:
            record = json.loads(str(file["provenance"]))
            assert not any("RNTuple" in name for name in file.classnames().values())
        version = 3 if path.name == "model.root" else FORMAT_VERSION
        assert (record["format_version"], record["naipsd_version"]) == (version, __version__)
        assert record["settings"]["digitiser"]["format"] == "pixie16"
        assert any(name.endswith("-10.bin") for name in record["inputs"])
        assert record["data"] == "simulated"


def test_every_text_output_of_simulated_data_says_so(small_run):
    paths = [
        path
        for path in (small_run / "results").rglob("*")
        if path.suffix in (".csv", ".json", ".yaml", ".txt", ".html")
    ]
    assert len(paths) > 15
    assert [path for path in paths if "simulated" not in path.read_text()] == []


def test_the_run_ends_with_the_table_and_the_place(small_run):
    printed = (small_run / "printed.txt").read_text()
    paragraphs = (small_run / "results" / "summary.txt").read_text().strip().split("\n\n")
    (in_sample,) = [text for text in paragraphs if text.startswith("AUC in sample")]
    assert len(paragraphs) > 1
    assert [text for text in paragraphs if text not in printed] == [in_sample]
    assert len(printed.splitlines()) < 30
    assert str(small_run / "results") in printed


def test_drawable_objects_keep_their_errors(small_run):
    events = read_events(small_run / "results" / "scores.root")
    with uproot.open(small_run / "results" / "histograms.root") as file:
        spectrum, pulse = file["spectrum_nuclear"], file["kev_12_24/mean_pulse_electron"]
        assert spectrum.values().sum() == events["label"].sum()
        np.testing.assert_allclose(spectrum.errors(), np.sqrt(spectrum.values()))
        assert pulse.values().sum() == pytest.approx(1)
        assert 0 < pulse.errors().max() < pulse.values().max() / 3
        assert file["kev_12_24/pdf_nuclear"].values().shape[0] == len(pulse.values())
    with uproot.open(small_run / "results" / "roc.root") as file:
        roc = file["kev_12_24/photon_held_out"]
    (row,) = (
        row
        for row in read_csv(small_run / "results" / "auc.csv")
        if (row["e_low_kev"], row["method"], row["evaluation"]) == ("12.0", "photon", "held_out")
    )
    assert roc.classname == "TGraphErrors"
    assert np.trapezoid(roc.member("fY"), roc.member("fX")) == pytest.approx(float(row["auc"]), abs=0.005)
    assert 0 < roc.member("fEY").max() < 0.1


def test_pasted_cuts_select_the_same_events(small_campaign, small_run, tmp_path):
    config = tmp_path / "config.yaml"
    own = yaml.safe_dump(SMALL_CONFIG | {"runs": str(small_campaign / "runs.tsv")})
    config.write_text(own + (small_run / "results" / "cuts.yaml").read_text())
    run_jobs(config, tmp_path, ["cut"])
    for pair in SMALL_CONFIG["channels"]["taggers"]:
        assert json.loads((tmp_path / "results" / "cuts" / f"{pair}.json").read_text())["found"] == []
        assert_same_events(*(out / "results" / "cuts" / f"{pair}.root" for out in (small_run, tmp_path)))


def test_a_thin_bin_is_reported_while_the_others_finish(thin_run):
    rows = read_csv(thin_run / "results" / "auc.csv")
    thin, full = ([row for row in rows if (row["e_low_kev"] == "2.0") == first] for first in (True, False))
    assert len(thin) == len(full) == 24
    assert all(row["auc"] == "nan" and "too few events" in row["status"] for row in thin)
    assert all(0.5 < float(row["auc"]) <= 1 for row in full)
    printed = (thin_run / "printed.txt").read_text()
    assert "2-2.001 keV is not analysed" in printed
    assert "cuts.taggers.010" in printed


def test_no_selected_event_still_gives_every_table(small_campaign, tmp_path):
    config = changed_config(small_campaign, tmp_path, {"cuts": {"max_asymmetry": 1e-12}})
    run_jobs(config, tmp_path, ["histograms", "model", "report"])
    events = read_events(tmp_path / "results" / "scores.root")
    assert {"run", "label", "lnmt", "bdt"} <= events.keys()
    assert len(events["label"]) == 0
    assert {row["auc"] for row in read_csv(tmp_path / "results" / "auc.csv")} == {"nan"}
    applied = read_events(tmp_path / "results" / "applied" / "search.root")
    assert len(applied["energy_kev"]) > 500
    assert not applied["in_range"].any()
