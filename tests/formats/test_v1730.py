import numpy as np
import pytest
from reading import assert_same, cut_into, pulses, read
from writers import make_hits, psd_block, v1730_event, write_v1730

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats import framing
from naipsd.formats.registry import read_hits
from naipsd.settings.reading import ReadOptions

FIRMWARES = ["raw", "psd", "zle"]


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_round_trip_in_pieces_and_parts(tmp_path, monkeypatch, firmware):
    monkeypatch.setattr(framing, "_LOOK_BACK_BYTES", 4096)
    hits = pulses(120, channels=(0, 3, 15), board=5, spacing_ns=10**9)
    hits.samples.reshape(-1, 40)[:, :8] = 400
    path = write_v1730(tmp_path / "run.dat", hits, firmware)
    assert_same(read(path), hits)
    assert_same(read(cut_into(path, [5001, 5003, 9000]), chunk_bytes=700, parts=5), hits)
    assert 0 < sum(map(len, read_hits([path], ReadOptions(), part=(1, 2)))) < len(hits)


@pytest.mark.parametrize("number", [0, 31])
def test_boards_that_give_one_number_are_told_apart_by_name(tmp_path, number):
    boards = [pulses(9, seed=board, board=number) for board in (0, 1)]
    paths = [write_v1730(tmp_path / f"run-Board_{i}-001.dat", hits) for i, hits in enumerate(boards)]
    paths[0].write_bytes(paths[0].read_bytes()[:-8])
    assert read(paths, "last 88 bytes").board.tolist() == [0] * 8 + [1] * 9


@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize(
    "tag", [lambda t: t % 2**32, lambda t: t % 2**31, lambda t: t % 2**31 | (t >= 2**31) << 31]
)
def test_short_time_tags_are_unwrapped(tmp_path, tag, parts):
    ticks = [5 + step * 700_000_001 for step in range(20)]
    path = tmp_path / "run.dat"
    path.write_bytes(b"".join(v1730_event(bytes(8), 1, tag(tick)) for tick in ticks))
    assert read(path, chunk_bytes=50, parts=parts).timestamp_ns.tolist() == [8 * tick for tick in ticks]


def test_hits_a_little_out_of_order_are_no_wrap(tmp_path):
    hits = pulses(6, timestamp_ns=[8000, 4000, 16000, 8, 24000, 32000])
    assert_same(read(write_v1730(tmp_path / "run.dat", hits)), hits)


def _sticky(tick):
    return tick % 2**31 | (tick >= 2**31) << 31


def _with_patterns(path, ticks, pattern, tag=_sticky):
    path.write_bytes(
        b"".join(v1730_event(bytes(800), 1, pattern(i) << 32 | tag(t), 0, i) for i, t in enumerate(ticks))
    )
    return path


@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("tag", [_sticky, lambda t: t % 2**32, lambda t: t % 2**31])
@pytest.mark.parametrize(
    "pattern", [lambda i: 0x400, lambda i: 1 << i % 3, lambda i: i % 2, lambda i: 5 * (290 < i < 310)]
)
def test_a_minute_is_a_minute_whatever_the_pattern_field_holds(tmp_path, pattern, tag, parts):
    ticks = [12_500_000 * step for step in range(601)]
    hits = read(_with_patterns(tmp_path / "run.dat", ticks, pattern, tag), parts=parts, chunk_bytes=50_000)
    assert hits.timestamp_ns.tolist() == [8 * tick for tick in ticks]


def test_a_short_run_keeps_its_extended_time(tmp_path):
    path = _with_patterns(tmp_path / "run.dat", range(9), lambda i: 3)
    assert read(path, parts=2).timestamp_ns.tolist() == [8 * (3 * 2**32 + tick) for tick in range(9)]


def test_a_pattern_that_passes_for_time_at_both_ends(tmp_path):
    path = _with_patterns(tmp_path / "run.dat", range(600), lambda i: 1 + (i > 200) - (300 < i < 310))
    with pytest.raises(InputError, match=r"offset 245616: .*--extended-time"):
        read(path)
    assert read(path, extended_time=False).timestamp_ns.tolist() == list(range(0, 4800, 8))


@pytest.mark.parametrize("parts", [1, 4])
def test_a_psd_run_outlasts_its_47_bit_counter(tmp_path, parts):
    ticks = np.arange(24) * 2**44 + 7
    hits = pulses(24, timestamp_ns=ticks % 2**47 * 2)
    paths = [write_v1730(tmp_path / f"run-{i}.dat", hits[3 * i : 3 * i + 3], "psd") for i in range(8)]
    assert read(paths, parts=parts).timestamp_ns.tolist() == (2 * ticks).tolist()


def test_several_hits_in_each_of_several_psd_blocks(tmp_path):
    trace = np.arange(8) + 100
    first = [(0, 2**31 + 1, trace | 0xC000, 9 << 16 | 0x8004), (1, 2**31 + 5, trace + 1, 0)]
    second = [(5, 2**33, [], 7 << 16), (4, 2**33 + 1, [], 0), (5, 2**33 + 2, [], 0)]
    (path := tmp_path / "run.dat").write_bytes(v1730_event(psd_block(first) + psd_block(second, 2), 0b101))
    expected = make_hits(
        [trace, trace + 1, [], [], []],
        channel=[0, 1, 5, 4, 5],
        timestamp_ns=[2 * hit[1] for hit in first + second],
        fine_ns=[0, 0, 1, 1, 1],
        energy=[9, 0, 7, 0, 0],
        pileup=[1, 0, 0, 0, 0],
    )
    hits = read(path)
    assert_same(hits, expected)
    assert hits.extra["energy_short"].tolist() == [4, 0, 0, 0, 0]


@pytest.mark.parametrize("option", [None, 4, 5])
def test_psd_without_extended_time_is_unwrapped_by_channel(tmp_path, option):
    ticks = [step * 900_000_000 for step in range(1, 7)]
    events = [
        v1730_event(psd_block([(channel, tick % 2**31, [], 0) for tick in some], option), 1)
        for some in (ticks[:3], ticks[3:])
        for channel in (0, 1)
    ]
    (path := tmp_path / "run.dat").write_bytes(b"".join(events))
    hits = read(path, parts=2)
    for channel in (0, 1):
        assert hits.timestamp_ns[hits.channel == channel].tolist() == [2 * tick for tick in ticks]


def test_dual_trace_keeps_the_first_probe(tmp_path):
    block = psd_block([(0, 1, [10, 99, 11, 99, 12, 99, 13, 99], 0)], dual=True)
    (path := tmp_path / "run.dat").write_bytes(v1730_event(block, 1))
    assert read(path, "dual-trace").samples.tolist() == [10, 10, 11, 11, 12, 12, 13, 13]


def _skipping(pairs):
    return v1730_event(np.array([400 << 16 | 2, 8 << 28 | pairs], "<u4").tobytes(), 1)


def test_zle_unpacks_in_bounded_chunks_and_within_the_limit(tmp_path):
    (path := tmp_path / "run.dat").write_bytes(_skipping(50_000) * 40)
    chunks = list(read_hits([path], ReadOptions(), chunk_bytes=400_000))
    assert max(chunk.samples.nbytes for chunk in chunks) <= 600_000
    assert Hits.concatenate(chunks).samples.sum() == 40 * 100_000 * 400
    path.write_bytes(_skipping(5) + _skipping(2**27))
    with pytest.raises(InputError, match="offset 24: a trace is over the limit"):
        read(path)


def test_a_damaged_size_is_not_taken_for_a_cut(tmp_path):
    path = write_v1730(tmp_path / "run.dat", pulses(30))
    content = bytearray(path.read_bytes())
    content[5 * 96 + 2] = 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"offset 480: .* overruns the 24 that follow"):
        read(path)
