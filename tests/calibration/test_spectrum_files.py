import json

import numpy as np
import pytest
import uproot
from typer.testing import CliRunner

from naipsd.cli.main import app
from naipsd.core.errors import DataWarning, InputError
from naipsd.formats.spectra import read_spectrum

CENTRES = np.arange(40) + 0.5
COUNTS = np.arange(40) * 70 + 3
RECORDED = {
    "Am241": "Americium_0degrees_200s_NaI.Spe",
    "133Ba": "Barium_0degrees_300s_NaI.Spe",
    "cs-137": "Caesium_0degrees_200s_NaI.Spe",
}


def table(row="{x},{n}", head="", foot="", order=1):
    cells = [{"x": x, "c": str(x).replace(".", ","), "n": n} for x, n in zip(CENTRES, COUNTS, strict=True)]
    return head + "\n".join(row.format(**cell) for cell in cells[::order]) + foot


def read(tmp_path, text):
    (tmp_path / "s.txt").write_text(text)
    return read_spectrum(str(tmp_path / "s.txt"), "Cs-137")


@pytest.mark.parametrize(
    "text",
    [
        table(),
        table(order=-1),
        table("{c};{n}", "Cs-137, 200 s\n\nKanal;Anzahl\n"),
        table("{c}\t{n}"),
        table("  {c}   {n} ", "channel counts\n"),
        table("{x} {n}", "Live time; real time\n"),
        table(" {x} , {n} ", foot="\n,\n\n"),
        table('"{c}","{n:_}"').replace("_", "."),
        table(";{x};{n};", "sep=;\n"),
        table("{n},{x}", "COUNTS,Channel\n"),
        table("{x:e}\t{n:.6e}", "# saved by numpy\n"),
        table("0,{x},9,{n}", "row,Channel,Energy (keV),Counts\n"),
    ],
    ids=range(12),
)
def test_text_as_people_save_it(tmp_path, text):
    spectrum = read(tmp_path, text)
    np.testing.assert_array_equal(spectrum.edges, np.arange(41))
    np.testing.assert_array_equal(spectrum.counts, COUNTS)


def test_missing_rows_are_empty_channels(tmp_path):
    spectrum = read(tmp_path, table().replace("\n1.5,73\n", "\n"))
    np.testing.assert_array_equal(spectrum.edges, np.arange(41))
    assert spectrum.counts[:3].tolist() == [3, 0, 143]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("{c},{n}"), "line 1: has 3 columns"),
        (table().replace(",143", ",n/a"), "line 3: 'n/a' is not a number"),
        (table().replace(",143", ""), "line 3"),
        (table(foot="\n0.5,1"), "line 41: repeats the channel 0.5 of line 1"),
        (table("{n};{n:,}"), "'1,053' could be a decimal or a thousand"),
        (table("{x},0"), "no counts"),
        (table("{n} counts"), "no rows of two numbers"),
        ("$DATA:\n0 99\n" + table("{n}"), "cut short"),
        ("", "no rows of two numbers"),
    ],
    ids=range(9),
)
def test_bad_text_names_its_fault(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_a_damaged_first_row_is_not_dropped_silently(tmp_path):
    with pytest.warns(DataWarning, match="line 1: 'n/a 3'"):
        read(tmp_path, table().replace("0.5,3", "n/a,3", 1))


def test_subtracted_counts_warn(tmp_path):
    with pytest.warns(DataWarning, match="negative"):
        assert read(tmp_path, table().replace(",143", ",-4")).counts[2] == 0


def test_root_histograms(tmp_path):
    path = tmp_path / "a b.root"
    with uproot.recreate(path) as file:
        file["runs/cs"] = (COUNTS, np.arange(41.0) ** 2)
    spectrum = read_spectrum(str(path), "Cs-137")
    np.testing.assert_array_equal(spectrum.edges, np.arange(41) ** 2)
    np.testing.assert_array_equal(spectrum.counts, COUNTS)
    with uproot.update(path) as file:
        file["am"] = (COUNTS[::-1], np.arange(41.0))
    np.testing.assert_array_equal(read_spectrum(f"{path}:am", "Am-241").counts, COUNTS[::-1])
    for spec in (str(path), f"{path}:ba"):
        with pytest.raises(InputError, match=r"one of .*runs/cs"):
            read_spectrum(spec, "Cs-137")


@pytest.mark.parametrize("name", ["campaign/raw/cs137.bin", "compass/compass_layout.root"])
def test_source_runs_are_sent_to_the_run_sheet(data, name):
    with pytest.raises(InputError, match="naipsd run --until calibrate"):
        read_spectrum(str(data / name), "Cs-137")


def test_the_command_finds_the_recorded_peaks(data, tmp_path):
    spectra = [f"{source}={data / 'spectra' / name}" for source, name in RECORDED.items()]
    result = CliRunner().invoke(app, ["calibrate", *spectra, "-o", str(tmp_path / "out.json")])
    assert result.exit_code == 0
    record = json.loads((tmp_path / "out.json").read_text())
    positions = {round(peak["energy_kev"]): peak["position"] for peak in record["peaks"]}
    for energy_kev, channel in {60: 28.95, 356: 157.7, 662: 288.6}.items():
        assert positions[energy_kev] == pytest.approx(channel, rel=0.03)
    assert record["kev_per_unit"] == pytest.approx(661.657 / 288.6, rel=0.03)
    assert (record["kind"], record["healthy"], record["light_yield_pe_per_kev"]) == (
        "calibration",
        True,
        None,
    )
    assert f"{record['kev_per_unit']:.5g}" in result.output


def test_the_command_refuses_a_background_spectrum(data, tmp_path):
    spectrum = f"Cs-137={data / 'spectra' / 'Background_0degrees_600s_NaI.Spe'}"
    result = CliRunner().invoke(app, ["calibrate", spectrum, "-o", str(tmp_path / "out.json")])
    assert "no source peak" in str(result.exception)
    assert not list(tmp_path.iterdir())


def test_the_command_never_overwrites_an_input(tmp_path):
    (tmp_path / "s.txt").write_text(table())
    (tmp_path / "link").symlink_to(tmp_path / "s.txt")
    result = CliRunner().invoke(app, ["calibrate", f"Cs137={tmp_path}/link", "-o", str(tmp_path / "s.txt")])
    assert "would be overwritten" in str(result.exception)
    (tmp_path / "raw.bin").write_bytes(b"\x01\x02")
    result = CliRunner().invoke(app, ["calibrate", f"Cs137={tmp_path}/link", "-o", str(tmp_path / "raw.bin")])
    assert "would be overwritten" in str(result.exception)
    assert (tmp_path / "s.txt").read_text() == table()
