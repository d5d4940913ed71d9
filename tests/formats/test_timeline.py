"""Two acquisitions, or a clock that is reset, never pass for one run."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import uproot
import writers
from reading import assert_same, cut_into, pulses, read

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats import framing
from naipsd.formats.root import trees

ROOT = {"waveforms": ["CH0", "CH1"], "timestamp": "Timestamp"}


def _write_compass_root(path, hits):
    columns = {"Channel": hits.channel, "Timestamp": 1000 * hits.timestamp_ns.astype("u8")}
    with uproot.recreate(path) as file:
        file.mktree("Data_R", {name: column.dtype for name, column in columns.items()}).extend(columns)
    return path


WRITERS = {
    "pixie16": writers.write_pixie,
    "ldf": writers.write_ldf,
    "pld": writers.write_pld,
    "v1730-raw": writers.write_v1730,
    "v1730-psd": partial(writers.write_v1730, firmware="psd"),
    "wavedump2": partial(writers.write_wavedump2, channels=2),
    "compass": writers.write_compass,
    "compass csv": writers.write_compass_csv,
    "compass root": _write_compass_root,
    "root": writers.write_root_tree,
}
FORMATS = pytest.mark.parametrize("name", WRITERS)


@pytest.fixture(autouse=True)
def narrow_boundaries(monkeypatch):
    monkeypatch.setattr(framing, "_BOUNDARY_BYTES", 600)
    monkeypatch.setattr(trees, "_BOUNDARY_ENTRIES", 6)


def acquisition(seed, count=60, start_s=0.0, spacing_s=1.0):
    gaps_s = np.random.default_rng(seed).uniform(0.2, 1.8, count) * spacing_s
    times_ns = (1e9 * (start_s + np.cumsum(gaps_s))).astype(np.int64) // 40 * 40
    return pulses(count, 16, (0, 1), seed, board=2, timestamp_ns=np.repeat(times_ns, 2))


def _read(name, paths, **options):
    return read(paths, **options, **ROOT) if name == "root" else read(paths, **options)


@FORMATS
@pytest.mark.parametrize(("second", "parts"), [(60, 1), (60, 2), (9, 3), (200, 4)])
def test_two_files_that_overlap(tmp_path, name, second, parts):
    paths = [WRITERS[name](tmp_path / f"run_{i}", acquisition(i, n)) for i, n in enumerate((60, second))]
    with pytest.raises(InputError, match=r"run_1: .*overlap in time with those of .*run_0.*run of its own"):
        _read(name, paths, parts=parts)
    assert len(_read(name, paths, parts=parts, check_clock=False)) == 2 * (60 + second)


@FORMATS
@pytest.mark.parametrize(("second", "parts"), [(60, 1), (60, 2), (61, 2), (9, 3), (200, 4)])
def test_a_reset_within_a_file(tmp_path, name, second, parts):
    path = WRITERS[name](tmp_path / "run", Hits.concatenate([acquisition(0), acquisition(1, second)]))
    with pytest.raises(InputError, match=r"run: .*channel 0 goes back from [56]\d\.\d+ s to \d\.\d+ s"):
        _read(name, path, parts=parts, chunk_bytes=700 if parts == 1 else 10**6)


@FORMATS
def test_files_that_follow_each_other_in_any_order(tmp_path, name):
    pieces = [acquisition(i, 20, start_s) for i, start_s in enumerate((100, 0, 50))]
    paths = [WRITERS[name](tmp_path / f"run_{i}", hits) for i, hits in enumerate(pieces)]
    assert _read(name, paths, parts=4).timestamp_ns.tolist() == Hits.concatenate(pieces).timestamp_ns.tolist()


def test_a_reset_is_found_wherever_the_file_is_cut_and_shared(tmp_path):
    rng = np.random.default_rng(0)
    for trial in range(60):
        hits = Hits.concatenate([acquisition(2 * trial + i, rng.integers(12, 120)) for i in (0, 1)])
        path = writers.write_pixie(tmp_path / "run", hits)
        cuts = sorted(rng.integers(500, path.stat().st_size, rng.integers(3)))
        with pytest.raises(InputError, match="false coincidences"):
            read(cut_into(path, cuts), parts=rng.integers(1, 9), chunk_bytes=rng.integers(100, 5000))


def test_disorder_among_neighbours_is_no_reset(tmp_path):
    rng = np.random.default_rng(0)
    for trial in range(30):
        hits = acquisition(trial, 300, spacing_s=0.01)
        late = rng.random(600) < rng.choice([0.01, 0.2, 1])
        hits = hits[np.argsort(np.arange(600) + late * rng.uniform(0, rng.choice([4, 30]), 600))]
        path = writers.write_pixie(tmp_path / "run", hits)
        assert_same(read(cut_into(path, [14_001]), parts=rng.integers(1, 4), chunk_bytes=3000), hits)


def test_a_clock_that_is_reset_every_few_hits(tmp_path):
    hits = Hits.concatenate([acquisition(seed, 5) for seed in range(30)])
    with pytest.raises(InputError, match=r"offset 0: .*starts again 29 times"):
        read(writers.write_pixie(tmp_path / "run", hits))


def test_a_repeated_stretch_of_bytes_in_another_file_is_named_by_its_offset(tmp_path):
    content = writers.write_wavedump2(path := tmp_path / "run", acquisition(0)[::2]).read_bytes()
    path.write_bytes(content[: 30 * 88] + content[27 * 88 :])
    with pytest.raises(InputError, match=r"part-1\.bin: at or after byte offset 78: .*overlap in time"):
        read(cut_into(path, [29 * 88 + 10]))


def test_hits_in_no_order_are_doubted_until_vouched_for(tmp_path):
    hits = acquisition(0, 200)[np.random.default_rng(0).permutation(400)]
    assert_same(read(path := writers.write_pixie(tmp_path / "run", hits), "no order of time"), hits)
    assert_same(read(path, check_clock=False), hits)


@pytest.mark.parametrize("time_ns", [0, 10**15])
def test_one_wild_time_is_pointed_out(tmp_path, time_ns):
    hits = acquisition(0, start_s=1000)
    hits.timestamp_ns[50] = time_ns
    read(writers.write_pixie(tmp_path / "run", hits), "probably damaged")


def test_a_psd_reset_after_hours_is_no_wrap(tmp_path):
    paths = [
        writers.write_v1730(tmp_path / f"run-{i}", acquisition(i, 20, start_s, 600), "psd")
        for i, start_s in enumerate((0, 30_000, 0))
    ]
    with pytest.raises(InputError, match="overlap in time"):
        read(paths)


def _short_tags(hits):
    return replace(hits, timestamp_ns=hits.timestamp_ns % (8 << 31))


SHORT = {
    "wavedump": writers.write_wavedump,
    "wavedump text": partial(writers.write_wavedump, text=True),
    "v1730-raw": writers.write_v1730,
}


@pytest.mark.parametrize("name", SHORT)
@pytest.mark.parametrize("spacing_s", [0.001, 0.1, 1])
def test_a_new_acquisition_does_not_pass_for_a_wrap(tmp_path, name, spacing_s):
    runs = [_short_tags(acquisition(i, spacing_s=spacing_s)[::2]) for i in (0, 1)]
    paths = [SHORT[name](tmp_path / f"run_{i}", hits) for i, hits in enumerate(runs)]
    (joined := tmp_path / "joined").write_bytes(b"".join(path.read_bytes() for path in paths))
    for given in (paths, joined):
        with pytest.raises(InputError, match=r"offset \d+: the event counter starts again, from 59 to 0"):
            read(given, parts=2)


@pytest.mark.parametrize("bits", [22, 24])
def test_the_event_counter_may_roll_over(tmp_path, bits):
    hits = acquisition(0)[::2]
    words = np.fromfile(writers.write_wavedump(path := tmp_path / "wave0.dat", hits), "<u4").reshape(60, -1)
    words[:, 4] = (words[:, 4] + 2**bits - 40) % 2**bits
    words.tofile(path)
    assert_same(read(path), hits)


def test_a_reset_that_spares_the_event_counter_is_kept_apart(tmp_path):
    hits = Hits.concatenate([acquisition(seed, spacing_s=0.05)[::2] for seed in (0, 1)])
    found = read(writers.write_wavedump(tmp_path / "wave0.dat", hits), "probably reset")
    assert (np.diff(found.timestamp_ns) > 0).all()


def test_hits_too_rare_for_a_short_counter(tmp_path):
    read(
        writers.write_wavedump(tmp_path / "wave0.dat", acquisition(0, spacing_s=8)[::2]), "wraps every 17.2 s"
    )


@pytest.mark.parametrize("text", [False, True])
def test_without_headers_later_files_pair_up_or_are_refused(tmp_path, text):
    def files(counts):
        return [
            writers.write_wavedump(tmp_path / name, pulses(count, seed=seed), text, headers=False)
            for seed, (name, count) in enumerate(counts.items())
        ]

    even = {"a_wave0": 5, "a_wave1": 5, "b_wave0": 3, "b_wave1": 2}
    assert len(read(files(even), "made up", record_length=40)) == 15
    for uneven in (even | {"a_wave1": 4}, {"a_wave0": 5, "b_wave0": 3, "b_wave1": 3}):
        with pytest.raises(InputError, match="paired by counting"):
            read(files(uneven), record_length=40)
