"""Files from real hardware give the values that independent readers found."""

import csv
import json

import numpy as np
import pytest
from reading import assert_same, read, read_with_warnings

from naipsd.core.errors import InputError
from naipsd.formats.registry import detect_format
from naipsd.settings.reading import ReadOptions

PYRATE = {"waveforms": ["RawWaveform_CH0", "RawWaveform_CH1"], "timestamp": "Timestamp"}
ADAQ = {"tree": "WaveformTree", "waveforms": ["WaveformCh0"]}
RECORDED = [
    ("pixie16/split-all.bin", {}, "pixie16", 9, 79548820, None),
    ("pixie16/split-0?.bin", {}, "pixie16", 9, 79548820, None),
    ("pixie16/*data-0?.bin", {}, "pixie16", 24598, 0, None),
    ("sabre/1730_RAW*", {}, "v1730-raw", 316, 5035109151, "last 1872 bytes"),
    ("sabre/1730_PSD*", {}, "v1730-psd", 257, 4040856064, "last 988 bytes"),
    ("sabre/1730_ZLE*", {}, "v1730-zle", 716, 11505532744, None),
    ("sabre/WDTestData.txt", {}, "wavedump", 153, 2457541037, None),
    ("sabre/pyrate_events.root", PYRATE, "root", 316, 5035109151, None),
    ("wavedump/wave0.dat", {}, "wavedump", 41, 25465611, None),
    ("wavedump/wave[01].dat", {}, "wavedump", 82, 25465611 + 20781141, None),
    ("wavedump/wave2.dat", {}, "wavedump", 293, 6552916, "last 812 bytes"),
    ("compass/*.BIN", {}, "compass", 102, 306493168, None),
    ("compass/*.root", {}, "compass", 102, 306493168, None),
    ("compass/*.CSV", {}, "compass", 6, 15542335, None),
    ("organic/*.root", ADAQ, "root", 17825, 18051909598, "made up"),
]


@pytest.mark.parametrize(("pattern", "options", "name", "count", "total", "warns"), RECORDED)
def test_hits_and_sum_whatever_the_chunks_and_parts(data, pattern, options, name, count, total, warns):
    paths = sorted(data.glob(pattern))
    assert detect_format(paths[0], ReadOptions(**options)) == name
    hits = read(paths, warns, **options)
    assert (len(hits), hits.samples.sum()) == (count, total)
    assert_same(read(paths, warns, chunk_bytes=30_001, parts=3, format=name, **options), hits, extra=True)


@pytest.mark.parametrize("pattern", ["*data-full.bin", "*data-0?.bin"])
def test_pixie_field_by_field(data, pattern):
    hits = read(list((data / "pixie16").glob(pattern)))
    with (data / "pixie16/expected-full.csv").open() as table:
        rows = list(csv.DictReader(table))
    for name in rows[0]:
        column = getattr(hits, {"slot": "board", "cfd_offset_ns": "fine_ns"}.get(name, name))
        assert column.tolist() == [json.loads(row[name]) for row in rows], name


def test_xia_vectors(data, tmp_path):
    for vector in json.loads((data / "pixie16/vectors_500msps.json").read_text()):
        np.array(vector["words"], "<u4").tofile(path := tmp_path / "one.bin")
        hit = read(path, firmware=vector["firmware"])
        expected = vector["expected"]
        found = {name: column[0].tolist() for name, column in hit.extra.items()} | {
            "slot": hit.board[0],
            "channel": hit.channel[0],
            "finish_code": hit.pileup[0],
            "timestamp_ticks": hit.timestamp_ns[0] / 10,
            "energy": hit.energy[0],
            "trace_out_of_range": hit.out_of_range[0],
            "trace": hit.samples.tolist(),
            "cfd_time_ns": hit.fine_ns[0],
            "header_length": hit.extra["header_words"][0],
            "event_length": hit.extra["header_words"][0] + len(hit.samples) // 2,
        }
        assert found["baseline"] == pytest.approx(expected.pop("baseline"))
        assert {name: found[name] for name in expected} == expected


@pytest.mark.parametrize("name", [None, "pixie16"])
def test_byte_swapped_is_refused_by_cause(data, name):
    with pytest.raises(InputError, match=r"byte-swapped\.bin: byte-swapped"):
        read(data / "pixie16/byte-swapped.bin", format=name)


@pytest.mark.parametrize(
    ("firmware", "first_ns", "last_ns"),
    [("RAW", 154112008, 31300080888), ("PSD", 69550980, 20443929106), ("ZLE", 146906104, 43910513640)],
)
def test_v1730_times(data, firmware, first_ns, last_ns):
    hits, _ = read_with_warnings(list(data.glob(f"sabre/1730_{firmware}*")))
    assert (hits.timestamp_ns.min(), hits.timestamp_ns.max()) == (first_ns, last_ns)


def test_zle_has_the_earlier_sample_in_the_low_half(data):
    samples = read(list(data.glob("sabre/1730_ZLE*"))).samples.astype(float)
    swapped = samples.reshape(-1, 2)[:, ::-1].ravel()
    assert np.sum(np.diff(samples) ** 2) < 0.7 * np.sum(np.diff(swapped) ** 2)


def test_containers_of_the_same_hits_agree(data):
    raw = read(list(data.glob("sabre/1730_RAW*")), "lost")
    assert_same(read(data / "sabre/pyrate_events.root", **PYRATE), raw)
    binary = read(data / "compass/compass_test_data.BIN")
    assert_same(read(data / "compass/compass_layout.root"), binary, extra=True)


def test_vectors_of_doubles_keep_their_values(data):
    import uproot

    path = data / "sabre/pyrate_events.root"
    hits = read(path, waveforms=["CorrectedWaveform_CH1"], timestamp="Timestamp")
    with uproot.open(path) as file:
        expected = np.concatenate(file["Events/CorrectedWaveform_CH1"].array(library="np"))
    np.testing.assert_array_equal(hits.samples, expected, strict=True)


def test_x742_floats(data):
    path = data / "wavedump/wave_9.dat"
    hits = read(path, "last 4072 bytes")
    np.testing.assert_array_equal(hits.samples, np.fromfile(path, "<f4", 1024, offset=24), strict=True)
    assert hits.channel.tolist() == [9]


ONE_OF_EACH = {
    "pixie16": "pixie16/split-all.bin",
    "v1730-raw": "sabre/1730_RAWTest-Board_0-001.dat",
    "v1730-psd": "sabre/1730_PSDTest-Board_0-001.dat",
    "v1730-zle": "sabre/1730_ZLETest-Board_0-001.dat",
    "wavedump": "wavedump/wave0.dat",
    "compass": "compass/compass_test_data.BIN",
    "root": "sabre/pyrate_events.root",
}


@pytest.mark.parametrize("actual", ONE_OF_EACH)
def test_a_wrong_format_is_refused_with_the_right_one(data, actual):
    for claimed in ONE_OF_EACH.keys() - {actual}:
        with pytest.raises(InputError, match=f"it is {actual}, but --format .* is {claimed}"):
            read(data / ONE_OF_EACH[actual], format=claimed)


@pytest.mark.parametrize("name", ["organic/cf252_charges.csv", "pixie16/split-02.bin", "campaign/runs.tsv"])
def test_what_the_bytes_do_not_settle_names_the_option(data, name):
    with pytest.raises(InputError, match=r"--format \(digitiser.format\)"):
        read(data / name)
