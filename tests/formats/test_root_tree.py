from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import uproot
from reading import assert_same, pulses, read
from writers import make_hits, write_root_tree

from naipsd.core.errors import InputError
from naipsd.formats.registry import read_hits
from naipsd.settings.reading import ReadOptions

BRANCHES = {"waveforms": ["CH0", "CH1"], "timestamp": "Timestamp"}


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize(
    ("stored", "kept"), [("uint16", "uint16"), ("int16", "int32"), ("int64", "int32"), ("float32", "float32")]
)
def test_round_trip_in_files_chunks_and_parts(tmp_path, stored, kept, fixed):
    hits = pulses(12, channels=(0, 1), start_ns=2**53 + 1)
    pieces = {9: hits[:10], 10: hits[10:]}
    paths = [write_root_tree(tmp_path / f"a:b {i}.root", h, stored, fixed, 3) for i, h in pieces.items()]
    found = read(paths, chunk_bytes=300, parts=3, **BRANCHES)
    assert_same(found, hits)
    assert found.samples.dtype == kept


def test_an_empty_waveform_is_no_hit(tmp_path):
    hits = pulses(4, channels=(0, 1))[[0, 1, 3, 4, 6, 7]]
    assert_same(read(write_root_tree(tmp_path / "run.root", hits), **BRANCHES), hits)


def test_made_up_times_run_on_across_files_and_parts(tmp_path):
    paths = [write_root_tree(tmp_path / f"{i}.root", pulses(3, channels=(0, 1), seed=i)) for i in (0, 1)]
    hits = read(paths, "made up", waveforms=["CH1", "CH0"], parts=4)
    assert hits.timestamp_ns.tolist() == np.repeat(np.arange(6) * 10**6, 2).tolist()


def test_memory_is_bounded_by_the_chunk(tmp_path):
    path = write_root_tree(tmp_path / "run.root", pulses(200, channels=(0, 1)), basket_entries=10)
    chunks = read_hits([path], ReadOptions(**BRANCHES), chunk_bytes=8000)
    assert max(chunk.samples.nbytes for chunk in chunks) < 2 * 8000


def _with_times(path, times):
    with uproot.recreate(path) as file:
        tree = file.mktree("t", {"w": np.dtype(("i2", 4)), "time": times.dtype})
        tree.extend({"w": np.ones((len(times), 4), "i2"), "time": times})
    return path


def test_short_and_fractional_times(tmp_path):
    options = {"waveforms": ["w"], "timestamp": "time"}
    ticks = np.arange(9) * 1_500_000_000
    hits = read(_with_times(tmp_path / "a.root", ticks.astype("u4")), parts=2, tick_ns=4, **options)
    assert hits.timestamp_ns.tolist() == (4 * ticks).tolist()
    hits = read(_with_times(tmp_path / "b.root", np.array([1.25, 7.5])), **options)
    assert (hits.timestamp_ns.tolist(), hits.fine_ns.tolist()) == ([1, 7], [0.25, 0.5])
    with pytest.raises(InputError, match="not a number"):
        read(_with_times(tmp_path / "c.root", np.array([1, np.nan])), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"--waveform \(digitiser.waveforms\).*CH0, CH1"),
        (BRANCHES | {"tree": "events"}, "did you mean 'Events'"),
        ({"waveforms": ["CH_1"]}, "did you mean 'CH1'"),
        ({"waveforms": ["Timestamp"]}, "no branch of waveforms 'Timestamp'"),
        ({"waveforms": ["CH0", "CH0"]}, "twice"),
        (BRANCHES | {"timestamp": "CH0"}, "no branch of numbers 'CH0'"),
    ],
)
def test_wrong_names(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(write_root_tree(tmp_path / "run.root", pulses(2, channels=(0, 1))), **options)


def test_samples_that_cannot_be_kept(tmp_path):
    hits = pulses(1)
    options = {"waveforms": ["CH0"], "timestamp": "Timestamp"}
    path = write_root_tree(tmp_path / "run.root", replace(hits, samples=np.full(40, 2**40)), "int64")
    with pytest.raises(InputError, match="beyond 32 bits"):
        read(path, **options)
    with pytest.raises(InputError, match="over the limit"):
        read(write_root_tree(path, make_hits([np.zeros(2**20 + 1)])), **options)


def test_a_damaged_file_does_not_spoil_the_next(tmp_path):
    hits = pulses(3, channels=(0, 1))
    path = write_root_tree(tmp_path / "run.root", hits)
    damaged = tmp_path / "damaged.root"
    content = path.read_bytes()
    version = content.index(b"TBranch\0") + len("TBranch\0") + 4
    damaged.write_bytes(content[:version] + b"\0\x63" + content[version + 2 :])
    with suppress(InputError):
        read(damaged, **BRANCHES)
    assert_same(read(path, **BRANCHES), hits)


def test_a_cut_file(tmp_path):
    path = write_root_tree(tmp_path / "run.root", pulses(50, channels=(0, 1)))
    content = path.read_bytes()
    for size in (6, 200, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=r"run\.root"):
            read(path, **BRANCHES)
