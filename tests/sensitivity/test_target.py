"""The target `sensitivity`, from an analysis and from a stored model alone."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from figures import Page, checking_layouts
from sensitivity_toys import pick, toy_forecast
from workflows import (
    CHECKOUT,
    SMALL_CONFIG,
    SMALL_SIMULATION,
    changed_config,
    copy_run,
    job_warnings,
    read_csv,
    run_jobs,
    run_workflow,
    scheduled_jobs,
    write_config,
)

import naipsd
from naipsd.discriminants.matching import energy_matching_weights
from naipsd.sensitivity.measured import detector_of
from naipsd.settings.load import merged
from naipsd.settings.simulation import PulseShape

HEAVY = {"mass_gev": "50.0", "interaction": "si", "analysis": "modulation"}


@pytest.fixture(scope="module")
def model(small_run):
    return naipsd.load_model(small_run / "results" / "model.root")


def modulation_limits(model, method="photon"):
    forecast = toy_forecast(detector_of(model, 59.5))
    return forecast.search(forecast.signals([50])).limits(method, True).limit_cm2


def with_events(model, change):
    return replace(
        model, bins=[replace(bin_, held_out=bin_.held_out | change(bin_.held_out)) for bin_ in model.bins]
    )


def test_from_a_stored_model_alone(small_run, model, data, tmp_path):
    search = {"masses_gev": [50], "amplitudes": str(data / "sensitivity" / "AmplitudeSpectrum.csv")}
    config = write_config(tmp_path / "config.yaml", {"model": model.name, "sensitivity": search})
    with checking_layouts() as figures:
        out = run_jobs(config, tmp_path / "out", ["sensitivity"])
    assert len(figures) == 7
    rows = read_csv(out / "results" / "sensitivity.csv")
    assert list(rows[0])[:5] == ["mass_gev", "interaction", "analysis", "method", "limit_cm2"]
    assert [row["method"] for row in rows[: len(rows) // 2 : 3]] == ["none", *model.methods]
    assert {(row["data"], row["anchor_kev"]) for row in rows} == {("simulated", "59.5")}
    assert job_warnings(out, "sensitivity") == []

    plain, photon = (pick(rows, **HEAVY, method=name) for name in ("none", "photon"))
    gain = float(plain["limit_cm2"]) / float(photon["limit_cm2"])
    assert 1.05 < gain < float(photon["brighter_gain"])
    sentence = (
        f"a factor of {gain:.2f} ± {float(photon['gain_error']):.2f}, which saves {1 - gain**-2:.0%} of the"
    )
    assert sentence in Page(out / "results" / "sensitivity.html").text
    assert sentence in Page(small_run / "results" / "report.html").text


@pytest.mark.slow
def test_a_model_of_the_first_release_gives_the_limits_without_pulse_shape(tmp_path):
    stored = CHECKOUT / "tests" / "released" / "version-1" / "model.root"
    config = write_config(tmp_path / "config.yaml", {"model": str(stored)})
    printed = run_workflow(config, tmp_path / "out", "sensitivity").stdout
    assert "only limits without pulse shape" in printed
    assert {row["method"] for row in read_csv(tmp_path / "out" / "results" / "sensitivity.csv")} == {"none"}


@pytest.mark.slow
def test_its_settings_and_tables_rerun_nothing_else(small_campaign, small_run, tmp_path):
    out = copy_run(small_run, tmp_path / "out")
    table = tmp_path / "background.csv"
    table.write_text("energy_kev,background_dru\n1,2\n50,1\n")
    search = {"masses_gev": [10, 50], "background_dru": table.name, "sodium_quenching": "measured"}
    config = changed_config(small_campaign, tmp_path, {"sensitivity": search})
    run_workflow(config, out, "sensitivity")
    assert "this analysis's taggers" in Page(out / "results" / "sensitivity.html").text
    assert scheduled_jobs(config, out, "all", "sensitivity") == set()
    table.write_text("energy_kev,background_dru\n1,3\n50,1\n")
    assert scheduled_jobs(config, out, "all", "sensitivity") == {"sensitivity"}
    config = changed_config(small_campaign, tmp_path, {"sensitivity": {"years": 10}})
    assert scheduled_jobs(config, out, "all", "sensitivity") == {"sensitivity"}


def test_the_limits_do_not_depend_on_the_anchor_of_the_analysis(model):
    light = 1.15  # per keV at 59.5 keV, against 662
    moved = replace(
        model,
        anchor_kev=59.5,
        kev_per_pe=model.kev_per_pe / light,
        bins=[
            replace(bin_, low_kev=bin_.low_kev / light, high_kev=bin_.high_kev / light) for bin_ in model.bins
        ],
        efficiency=[row | {"e_low_kev": row["e_low_kev"] / light} for row in model.efficiency],
    )
    assert modulation_limits(moved) / modulation_limits(model) == pytest.approx(1, abs=0.01)


def test_nuclear_recoils_may_be_the_slower_class(model):
    slower = replace(
        with_events(model, lambda events: {"lnmt": -events["lnmt"]}), nuclear_side={"lnmt": "above"}
    )
    assert modulation_limits(slower, "lnmt") / modulation_limits(model, "lnmt") == pytest.approx(1)
    assert (modulation_limits(slower, "lnmt") < modulation_limits(model, "none")).all()


def test_a_score_that_sees_only_the_energy_gains_nothing(model):
    def unlike_spectra(events):
        rng = np.random.default_rng(0)
        energy_kev = events["energy_kev"]
        probability = 1 / (1 + np.exp((energy_kev - energy_kev.mean()) / energy_kev.std()))
        label = (rng.random(len(probability)) < probability).astype(int)
        return {"label": label, "photon": -energy_kev, "weight": energy_matching_weights(energy_kev, label)}

    leaky = with_events(model, unlike_spectra)
    unweighted = with_events(leaky, lambda events: {"weight": np.ones(len(events["label"]))})
    plain = modulation_limits(model, "none")
    assert plain / modulation_limits(leaky) == pytest.approx(1)
    assert (plain / modulation_limits(unweighted) > 1.05).all()


@pytest.mark.slow
def test_with_one_simulated_pulse_shape_no_method_gains(tmp_path):
    """In a beam the two classes have unlike spectra, which the trained methods can see."""
    shape = dict(PulseShape())
    crystal = {"nuclear_shape": shape, "electron_shape": shape}
    changes = {
        "simulation": merged(SMALL_SIMULATION, {"crystal": crystal, "beam_events": 3000}),
        "energy_bins_kev": [2, 6, 15],
        "sensitivity": {"masses_gev": [10, 50, 1000], "background_uncertainty": 0.05},
    }
    (tmp_path / "runs.tsv").write_text("run,kind,source\nbeam,beam,\nam,calibration,Am-241\n")
    out = run_jobs(write_config(tmp_path / "config.yaml", SMALL_CONFIG | changes), tmp_path, ["sensitivity"])
    rows = read_csv(out / "results" / "sensitivity.csv")
    assert len({row["method"] for row in rows}) > 6
    assert max(float(row[name]) for row in rows for name in row if name.endswith("gain")) < 1.05


@pytest.mark.slow
def test_unlike_afterglow_gains_nothing(data, tmp_path):
    raw = data / "search" / "raw"
    (tmp_path / "runs.tsv").write_text(
        f"run,kind,source,files\nquiet,nr,,{raw}/gammas.bin\nhot,er,,{raw}/hot_gammas.bin\n"
        f"am,calibration,Am-241,{raw}/am241.bin\nba,calibration,Ba-133,{raw}/ba133.bin\n"
    )
    config = yaml.safe_load((data / "search" / "config.yaml").read_text()) | {"methods": ["lnmt", "photon"]}
    run_jobs(write_config(tmp_path / "config.yaml", config), tmp_path, ["model"])
    model = naipsd.load_model(tmp_path / "results" / "model.root")
    unmatched = replace(model, bins=[replace(bin_, conditions_matched={}) for bin_ in model.bins])
    plain = modulation_limits(model, "none")
    assert (plain / modulation_limits(unmatched) > 1.03).all()
    for method in model.methods:
        assert (plain / modulation_limits(model, method) < 1.01).all()
