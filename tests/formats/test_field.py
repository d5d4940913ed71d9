"""Digitiser files as other laboratories published them, against separate parses of their bytes."""

import numpy as np
import pytest
from reading import assert_same, read

from naipsd.core.errors import InputError


@pytest.fixture
def field(data):
    return data / "field"


def test_wavedump_2(field):
    hits = read(path := field / "three_channels_WD2.bin")
    assert hits.channel.tolist() == [0, 1, 2] * 82
    assert set(hits.lengths) == {1000}
    assert hits.samples.sum(dtype=float) == pytest.approx(-6152.0, abs=0.01)
    assert hits.timestamp_ns[[0, -1]].tolist() == [8 * 1998268, 8 * 5070490655]
    assert_same(read(path, chunk_bytes=30_001, parts=2, sample_ns=8), hits, extra=True)


def test_one_file_lacks_the_headers_of_the_others(field):
    paths = sorted(field.glob("mixed_headers/*"))
    for options in ({}, {"record_length": 1023}, {"format": "wavedump"}):
        with pytest.raises(
            InputError, match=r"wave_2\.dat: .*lacks the WaveDump headers that wave_0\.dat has"
        ):
            read(paths, **options)
    alone = [read(paths[0]), read(paths[1]), read(paths[2], "made up", record_length=1023)]
    assert [(len(hits), hits.samples.sum()) for hits in alone] == [
        (50, 20817105),
        (50, 20100911),
        (50, 21313453),
    ]


def test_a_list_without_traces(field):
    hits = read(field / "Data_CH5@V1725_Cs137_list.CSV")
    assert (len(hits), len(hits.samples), hits.energy.sum()) == (25_000, 0, 13946155)


@pytest.mark.parametrize("name", [None, "compass"])
def test_a_csv_that_was_saved_again(field, name):
    with pytest.raises(InputError, match=r"resaved\.CSV: is text, but .* neither CoMPASS's columns"):
        read(field / "Data_CH0@DT5730SB_resaved.CSV", format=name)


@pytest.mark.parametrize("parts", [1, 3])
def test_a_tree_of_root_4(field, parts):
    hits = read(field / "gamma_pos5_test.root", "made up", tree="nT", waveforms=["timePMT_hits"], parts=parts)
    assert (len(hits), len(hits.samples)) == (29, 622)
    assert hits.samples.sum() == pytest.approx(9009.3227, abs=1e-4)


@pytest.mark.parametrize(("tick_ns", "seconds"), [(None, 28.36), (8.5, 28.36), (8.533, 28.47)])
def test_an_x742_whose_tag_wraps_three_times(field, tick_ns, seconds):
    hits = read(field / "x742/wave_0.dat", tick_ns=tick_ns, chunk_bytes=100_000)
    assert (len(hits), hits.samples.sum(dtype=float)) == (360, pytest.approx(1291317390.04, abs=0.01))
    assert np.ptp(hits.timestamp_ns) == pytest.approx(3336090775 * (tick_ns or 8.5), abs=1)
    assert round(np.ptp(hits.timestamp_ns) / 1e9, 2) == seconds


def test_an_overflowing_charge_is_no_clipped_trace(data):
    hits = read(data / "compass/compass_test_data.BIN")
    assert np.count_nonzero(hits.extra["flags"] & 0x80) == 36
    assert 0 < hits.samples.min() < hits.samples.max() < 4095
    assert not hits.out_of_range.any()
