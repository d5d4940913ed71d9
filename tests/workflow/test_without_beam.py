"""Laboratories with a neutron source and a gamma source."""

import json

import numpy as np
import pytest
from workflows import (
    SMALL_CONFIG,
    SMALL_RUNS,
    SMALL_SIMULATION,
    changed_config,
    job_warnings,
    read_csv,
    read_events,
    run_jobs,
    write_config,
)
from writers import make_hits, write_wavedump

from naipsd.core.errors import InputError
from naipsd.settings.config import Config
from naipsd.settings.setup import Digitiser
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.campaign import simulate_run
from naipsd.simulation.crystal import simulate_crystal


def test_one_negative_pmt_at_4_ns_with_a_known_light_yield(tmp_path):
    digitiser = {"sample_ns": 4, "adc_bits": 14, "pretrigger_ns": 200}
    crystal = SimulatedCrystal(
        light_yield_pe_per_kev=8, photoelectron_height_adc=[60], delay_ns=[0], trace_ns=1600
    )
    true_kev = np.random.default_rng(1).uniform(12, 28, 500)
    for label, kind in enumerate(("er", "nr")):
        recorded = Digitiser(**digitiser, polarity="negative")
        traces = simulate_crystal(
            true_kev, np.full(500, label), crystal, label, digitiser=recorded, pmts=1
        ).traces
        hits = make_hits(list(traces.raw[:, 0]), channel=3, timestamp_ns=np.arange(500) * 100_000_000)
        write_wavedump(tmp_path / f"{kind}.dat", hits)
    (tmp_path / "runs.tsv").write_text("run;kind;source;files\nAmBe;nr;Am-Be;nr.dat\nCs;er;Cs-137;er.dat\n")
    config = {
        "digitiser": digitiser | {"format": "wavedump"},
        "channels": {"crystal": {"PMT": {"channel": 3, "polarity": "negative"}}},
        "calibration": {"light_yield_pe_per_kev": 8},
        "energy_bins_kev": [5, 40],
        "methods": ["lc", "photon"],
    }
    run_jobs(write_config(tmp_path / "config.yaml", config), tmp_path, ["model", "histograms", "report"])

    events = read_events(tmp_path / "results" / "scores.root")
    assert len(events["label"]) > 980
    np.testing.assert_array_equal(events["label"], events["run"] == "AmBe")
    assert events["energy_kev"].mean() == pytest.approx(true_kev.mean(), rel=0.06)
    assert "svm" not in events
    assert all(float(row["auc"]) > 0.85 for row in read_csv(tmp_path / "results" / "auc.csv"))
    record = json.loads((tmp_path / "results" / "calibration.json").read_text())
    assert record["light_yield_pe_per_kev"] == pytest.approx(8)
    assert record["settings"]["channels"]["crystal"]["PMT"]["polarity"] == "negative"


def test_whole_runs_join_beam_runs(small_campaign, small_run, tmp_path):
    runs = SMALL_RUNS | {"neutrons": ("nr", ""), "gammas": ("er", "")}
    run_jobs(changed_config(small_campaign, tmp_path, {"methods": ["lnmt"]}, runs), tmp_path, ["evaluate"])
    events, beam_only = (
        read_events(tmp_path / "results" / "scores.root"),
        read_events(small_run / "results" / "scores.root"),
    )
    np.testing.assert_array_equal(events["lnmt"][events["tagger"] != ""], beam_only["lnmt"])
    assert set(events["label"][events["run"] == "neutrons"]) == {1}
    assert set(events["label"][events["run"] == "gammas"]) == {0}


def warnings_of_a_changed_run(campaign, folder, follow_gain=False, **changes):
    """The source runs are the campaign's; the neutron run's crystal has these changes."""
    simulation = SMALL_SIMULATION | {"crystal": SMALL_SIMULATION["crystal"] | changes}
    config = Config.model_validate(SMALL_CONFIG | {"simulation": simulation})
    apparatus = config.simulation, config.digitiser, config.channels, config.beam
    raw = [folder / f"changed-{part}.bin" for part in (1, 2)]
    simulate_run("changed", "nr", None, *apparatus, raw, folder / "truth.csv")
    runs = {"am": SMALL_RUNS["am"], "cs": SMALL_RUNS["cs"], "gammas": ("er", "")}
    path = changed_config(campaign, folder, {"calibration": {"follow_gain": follow_gain}}, runs)
    with (folder / "runs.tsv").open("a") as sheet:
        sheet.write("changed\tnr\t\tchanged-*.bin\n")
    run_jobs(path, folder, ["monitor"])
    assert job_warnings(folder, "monitor/gammas") == []
    return job_warnings(folder, "monitor/changed")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"photoelectron_height_adc": [70, 126]}, "run changed: a photoelectron of right has a charge of"),
        ({"noise_adc": 7}, "run changed: left has a noise of 7"),
        ({"noise_adc": 40}, "run changed: its gains could not be checked"),
    ],
)
def test_a_run_of_another_gain_or_noise_is_warned_of(small_campaign, tmp_path, changes, words):
    assert words in " ".join(warnings_of_a_changed_run(small_campaign, tmp_path, **changes))


def test_a_gain_that_is_followed_needs_no_warning(small_campaign, tmp_path):
    assert warnings_of_a_changed_run(small_campaign, tmp_path, True, photoelectron_height_adc=[70, 126]) == []


def test_a_run_of_twice_the_gain_is_refused(small_campaign, tmp_path):
    with pytest.raises(InputError, match=r"run changed: a photoelectron of left .* at one gain"):
        warnings_of_a_changed_run(small_campaign, tmp_path, photoelectron_height_adc=[140, 105])
