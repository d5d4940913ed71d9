"""Recorded spectra from other laboratories, against separate parses and fits."""

import json
import warnings

import numpy as np
import pytest
from typer.testing import CliRunner

from naipsd.calibration.energy_scale.scale import Spectrum, calibrate
from naipsd.cli.main import app
from naipsd.core.errors import DataWarning, InputError
from naipsd.formats.spectra import read_spectrum
from naipsd.settings.calibration import Calibration

pytestmark = pytest.mark.filterwarnings("ignore::naipsd.core.errors.DataWarning")
LIST = "Data_CH5@V1725_Cs137_list.CSV"
# Source, channels, counts, and each line's channel.
FIELD = {
    "ba133_with_background.Spe": ("Ba-133", 2048, 313_937, {31: 48.7, 81: 122.0, 356: 482.9}),
    "ba133_short_range.Spe": ("Ba-133", 400, 112_729, {31: 48.7, 81: 122.6}),
    "cs137.Chn": ("Cs-137", 2048, 196_398, {662: 390.0}),
    "am241.n42": ("Am-241", 1024, 306_058, {60: 27.6}),
    "cs137.mca": ("Cs-137", 2048, 615_996, {662: 604.1}),
    "cs137_one_column.txt": ("Cs-137", 2048, 152_394, {662: 879.6}),
    "cs137_one_column_rates.txt": ("Cs-137", 2048, 816.08, {662: 598.1}),
    "am241_256_channels.csv": ("Am-241", 256, 151_708, {60: 10.3}),
    "ba133_256_channels.csv": ("Ba-133", 256, 26_960, {31: 5.3, 81: 13.5, 356: 51.1}),
    "cs137_256_channels.csv": ("Cs-137", 256, 158_620, {662: 92.9}),
    LIST: ("Cs-137", None, 25_000, {662: 691.5}),
}


def command(tmp_path, *arguments):
    result = CliRunner().invoke(app, ["calibrate", *map(str, arguments), "-o", str(tmp_path / "out.json")])
    if result.exit_code:
        raise result.exception
    return json.loads((tmp_path / "out.json").read_text())


def positions(record):
    return {round(peak["energy_kev"]): peak["position"] for peak in record["peaks"]}


@pytest.mark.parametrize("name", FIELD)
def test_each_file_gives_its_peaks(data, tmp_path, name):
    source, channels, total, lines = FIELD[name]
    record = command(tmp_path, f"{source}={data / 'field' / name}")
    counts = record["spectra"][0]["counts"]
    assert (len(counts), sum(counts)) == (channels or len(counts), pytest.approx(total, abs=0.01))
    assert positions(record) == pytest.approx(lines, abs=0.3 if channels == 256 else 1)
    if name.startswith("ba133") and name.endswith("Spe"):
        assert record["kev_per_unit"] == pytest.approx(0.753, rel=0.01)


def test_what_the_files_state(data):
    spectra = {
        name: read_spectrum(data / "field" / name, "Cs-137")
        for name in (
            LIST,
            "cs137.Chn",
            "am241.n42",
            "cs137.mca",
            "ba133_short_range.Spe",
            "cs137_off_scale.csv",
        )
    }
    listed = spectra.pop(LIST)
    assert listed.counts @ (listed.edges[:-1] + 0.5) == 13_946_155
    assert [one.live_time_s for one in spectra.values()] == pytest.approx([760.62, 613, 1200, 1139, 299.74])


def test_an_x_ray_is_not_taken_for_the_line_that_is_off_scale(data, tmp_path):
    spectrum = f"Cs-137={data / 'field' / 'cs137_off_scale.csv'}"
    with pytest.raises(InputError, match=r"661\.7 keV is off scale"):
        command(tmp_path, spectrum)
    # The user has the last word, but not a silent one.
    with pytest.raises(InputError, match="puts no peak on a line"):
        command(tmp_path, spectrum, "--rough-kev-per-unit", 3)
    record = command(tmp_path, spectrum, "--rough-peak", "662=520")
    assert any("off scale) explains it better" in problem for problem in record["problems"])


def test_coarse_spectra_give_one_line(data, tmp_path):
    names = [name for name in FIELD if "256" in name]
    record = command(tmp_path, *(f"{FIELD[name][0]}={data / 'field' / name}" for name in names))
    assert len(record["peaks"]) == 5
    assert record["kev_per_unit"] == pytest.approx((661.7 - 68.5) / (92.9 - 10.3), rel=0.03)


def test_two_sources_in_one_file(data, tmp_path):
    counts = sum(
        read_spectrum(data / "field" / f"{name}_256_channels.csv", "").counts for name in ("ba133", "cs137")
    )
    np.savetxt(path := tmp_path / "both.txt", counts, "%d")
    twice = command(tmp_path, f"Ba-133={path}", f"Cs-137={path}")
    assert positions(twice) == pytest.approx({31: 5.3, 81: 13.5, 356: 51.1, 662: 92.9}, abs=0.5)
    assert [peak["source"] for peak in twice["peaks"]] == ["Ba-133"] * 3 + ["Cs-137"]
    assert command(tmp_path, f"Cs137+Ba133={path}")["peaks"] == twice["peaks"]


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("cs137.Chn", "Am-241"),
        ("cs137.mca", "Na-22"),
        ("ba133_with_background.Spe", "Cs-137"),
        ("am241.n42", "Cs-137"),
    ],
)
def test_a_wrong_label_is_refused(data, name, label):
    with pytest.raises(InputError):
        calibrate([read_spectrum(data / "field" / name, label)], Calibration())


def test_a_background_is_subtracted_by_live_time(data, tmp_path):
    source, room = (
        data / "spectra" / f"{name}_NaI.Spe" for name in ("Caesium_0degrees_200s", "Background_0degrees_600s")
    )
    record = command(tmp_path, f"Cs-137={source}", f"background={room}")
    (spectrum,) = record["spectra"]
    assert sum(spectrum["background"]) == pytest.approx(41_258 * spectrum["live_time_s"] / 600)
    assert positions(record)[662] == pytest.approx(288.6, rel=0.01)
    with pytest.raises(InputError, match="Check the live times"):
        command(tmp_path, f"Cs-137={source}", f"background={room}", "--live-time", f"{room}=6")
    with pytest.raises(InputError, match=r"one_column\.txt: has no live time"):
        command(tmp_path, f"Cs-137={data / 'field' / 'cs137_one_column.txt'}", f"background={room}")


def test_a_background_peak_beside_the_line_does_not_pull_it(data):
    pure = read_spectrum(data / "field" / "cs137_one_column.txt", "Cs-137")
    rng = np.random.default_rng(3)
    expected = 30 + 600 * np.exp(-(((pure.edges[1:] - 820) / 25) ** 2) / 2)
    both = Spectrum("Cs-137", pure.edges, pure.counts + rng.poisson(expected), "both", live_time_s=100)
    room = Spectrum("background", pure.edges, rng.poisson(expected / 2), "room", live_time_s=50)
    (point,) = calibrate([both, room], Calibration()).peaks
    assert point.peak.position == pytest.approx(879.6, abs=1)
    assert point.peak.fit.chi2_ndf < 3


@pytest.mark.parametrize(
    "options", [["--rough-peak", "662"], ["--rough-kev-per-unit", "-1"], ["--live-time", "other=3"]]
)
def test_bad_options_name_themselves(data, tmp_path, options):
    with pytest.raises(InputError, match=options[0]):
        command(tmp_path, f"Cs-137={data / 'field' / 'cs137.mca'}", *options)


@pytest.mark.parametrize("name", ["cs137.Chn", "am241.n42", "cs137.mca", "cs137_one_column.txt", LIST])
def test_sound_files_are_read_without_a_warning(data, name):
    with warnings.catch_warnings(action="error", category=DataWarning):
        assert read_spectrum(data / "field" / name, "Cs-137").counts.any()
