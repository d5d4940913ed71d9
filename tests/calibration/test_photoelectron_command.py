"""`naipsd photoelectron`, on recorded PMTs and on traces that only look like theirs."""

import json

import numpy as np
import pytest
import uproot
from typer.testing import CliRunner

from naipsd.cli.main import app
from naipsd.core.errors import InputError
from naipsd.pulses.response import CrystalResponse

SHAPE = np.array([0.05, 0.25, 0.3, 0.2, 0.1, 0.06, 0.04])


def measured(path, folder, *flags):
    result = CliRunner().invoke(
        app, ["photoelectron", str(path), "-o", str(folder / "out.json"), *map(str, flags)]
    )
    assert result.exit_code == 0 or isinstance(result.exception, InputError), result.exception
    return result, json.loads((folder / "out.json").read_text())


def write_flashes(path, charges, rng):
    raw = rng.normal(1000, 1.5, (len(charges), 200))
    for row, charge, start in zip(raw, charges, rng.integers(118, 122, len(charges)), strict=True):
        row[start : start + len(SHAPE)] += charge * SHAPE
    with uproot.recreate(path) as file:
        file.mktree("t", {"w": np.dtype((np.int32, (200,)))}).extend({"w": raw.round().astype(np.int32)})
    return path


def test_recorded_dark_counts(data, tmp_path):
    plot = tmp_path / "fit.png"
    result, stored = measured(
        data / "pmt/dark_pulses.root", tmp_path, "--waveform", "waveform", "--plot", plot
    )
    assert result.exit_code == 0
    assert stored["fits"]["waveform"]["healthy"]
    assert stored["fits"]["waveform"]["charge_adc"] == pytest.approx(828, rel=0.06)
    assert CrystalResponse.from_dict(stored["response"]).pmts[0].readout.sign == -1
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("flags", [[], ["--polarity", "negative", "--pretrigger-ns", 200, "--adc-bits", 14]])
def test_a_recorded_led(data, tmp_path, flags):
    _, stored = measured(
        data / "pmt/led_pulses.root", tmp_path, "--waveform", "wf1", "--waveform", "wf0", *flags
    )
    assert list(stored["fits"]) == ["wf1", "wf0"]
    assert [fit["charge_adc"] for fit in stored["fits"].values()] == pytest.approx([612, 935], rel=0.1)


@pytest.mark.parametrize(
    "name",
    ["ambe/EJ309Waveforms_AmBe", "ambe/EJ309Waveforms_Na22", "organic/EJ309Waveforms_Cs137_1300V"],
)
def test_neither_whole_pulses_nor_afterpulses_pass_for_one(data, tmp_path, name):
    result, stored = measured(
        data / f"{name}.adaq.root", tmp_path, "--waveform", "WaveformCh0", "--sample-ns", 4
    )
    assert "cannot tell" in str(result.exception)
    assert stored["fits"]["WaveformCh0"]["charge_adc"] is None


@pytest.mark.parametrize("mean_number", [0.05, 0.3, 1.5, 3.5])
def test_any_faint_led_gives_the_mean_charge(tmp_path, mean_number):
    rng = np.random.default_rng(1)
    charges = rng.gamma(6 * rng.poisson(mean_number, 6000) + 1e-9, 120 / 6)
    _, stored = measured(write_flashes(tmp_path / "led.root", charges, rng), tmp_path, "--waveform", "w")
    assert stored["fits"]["w"]["charge_adc"] == pytest.approx(120, rel=0.06)


@pytest.mark.parametrize("empty_fraction", [0, 0.5])
def test_a_fast_scintillator_without_tails_is_neither_dark_counts_nor_an_led(tmp_path, empty_fraction):
    rng = np.random.default_rng(2)
    charges = (rng.normal(150, 30, 4000) + rng.exponential(900, 4000)) * (rng.random(4000) > empty_fraction)
    result, _ = measured(write_flashes(tmp_path / "fast.root", charges, rng), tmp_path, "--waveform", "w")
    assert "cannot tell" in str(result.exception)


def test_a_wrong_flag_is_named(data, tmp_path):
    result, _ = measured(
        data / "pmt/dark_pulses.root", tmp_path, "--waveform", "waveform", "--polarity", "positive"
    )
    assert "--polarity: is positive" in str(result.exception)
