from dataclasses import replace

import numpy as np
import pytest

from naipsd.core.errors import InputError
from naipsd.core.hits import HIT_COLUMNS, Hits
from naipsd.core.ragged import offsets_of
from naipsd.formats.registry import read_hits
from naipsd.settings.reading import ReadOptions
from naipsd.simulation.pixie_writer import encode


def make_hits(offsets, samples, **columns):
    count = len(offsets) - 1
    columns = {name: np.full(count, columns.get(name, 0), kind) for name, kind in HIT_COLUMNS.items()}
    return Hits(**columns, offsets=np.asarray(offsets), samples=np.asarray(samples, np.uint16))


ONE = make_hits(
    [0, 4], [100, 200, 300, 400], board=2, channel=5, timestamp_ns=42949682960, fine_ns=5.0, energy=1234
)


def test_a_record_has_the_bytes_that_pypixie16_decodes_to_it():
    assert bytes(encode(ONE)) == bytes.fromhex("25400c00 e8030000 01000070 d2040400 6400c800 2c019001")


def test_a_recorded_file_is_written_back_byte_for_byte(data):
    path = data / "pixie16" / "pixie16_binary_data-full.bin"
    written = b"".join(encode(hits) for hits in read_hits([path], ReadOptions()))
    assert written == path.read_bytes()


@pytest.mark.parametrize(("sample_ns", "tick_ns", "earliest_ns"), [(2, 10, -2), (4, 8, -4), (10, 10, 0)])
def test_round_trip(tmp_path, sample_ns, tick_ns, earliest_ns):
    rng = np.random.default_rng(0)
    count = 500
    offsets = offsets_of(2 * rng.integers(0, 30, count))
    failed, pileup, out_of_range = rng.random((3, count)) < 0.2
    hits = make_hits(
        offsets,
        rng.integers(0, 1 << 16, offsets[-1]),
        board=rng.integers(2, 15, count),
        channel=rng.integers(0, 16, count),
        timestamp_ns=tick_ns * (2**47 - 250_000 + np.cumsum(rng.integers(1, 2000, count))),
        fine_ns=~failed * rng.uniform(earliest_ns, earliest_ns + tick_ns, count),
        energy=rng.integers(0, 1 << 16, count),
        pileup=pileup,
        out_of_range=out_of_range,
        cfd_failed=failed,
    )
    order = rng.permutation(count)
    (tmp_path / "run.bin").write_bytes(encode(hits, sample_ns, order))
    (read,) = read_hits([tmp_path / "run.bin"], ReadOptions(format="pixie16", sample_ns=sample_ns))
    assert read.fine_ns == pytest.approx(hits.fine_ns[order], abs=4e-4)
    for name in HIT_COLUMNS.keys() - {"fine_ns"}:
        assert np.array_equal(getattr(read, name), getattr(hits, name)[order]), name
    assert all(np.array_equal(read.waveform(place), hits.waveform(row)) for place, row in enumerate(order))


def test_no_hits_make_no_bytes():
    assert len(encode(make_hits([0], []))) == 0


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("channel", [16], "channel"),
        ("timestamp_ns", [15], "whole ticks"),
        ("timestamp_ns", [-10], "timestamp"),
        ("fine_ns", [9.0], "fine_ns"),
        ("energy", [70_000], "energy"),
        ("offsets", [0, 3], "even"),
        ("samples", [0, 0, 0, -1], "waveform"),
    ],
)
def test_what_a_record_cannot_hold_is_refused(name, value, message):
    with pytest.raises(InputError, match=message):
        encode(replace(ONE, **{name: np.array(value)}))
