import warnings
from dataclasses import replace

import numpy as np
import pytest
import uproot
from reading import assert_same, cut_into, pulses
from writers import make_hits, pixie_record, write_pixie, write_root_tree

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.hits import HIT_COLUMNS, Hits, RawSpan
from naipsd.formats.registry import read_hits
from naipsd.settings.reading import ReadOptions
from naipsd.storage import hitfile
from naipsd.storage.hitfile import HitFile, raw_spans, write_hits
from naipsd.storage.provenance import Provenance


@pytest.fixture
def ragged():
    rng = np.random.default_rng(0)
    traces = [rng.integers(0, 65536, size).astype(np.uint16) for size in rng.integers(0, 4, 300) * 20]
    columns = {"channel": rng.integers(0, 2, 300), "timestamp_ns": rng.integers(2**60, size=300)}
    return make_hits(traces, board=300, qdc=rng.integers(0, 9, (300, 8)), **columns)


@pytest.mark.parametrize(
    "rows", [slice(5, 90), slice(None, None, -3), slice(9, 2), [7, -1, 7], [], -2, "mask"]
)
def test_choosing_hits(ragged, rows):
    rows = ragged.channel == 1 if rows == "mask" else rows
    chosen, index = ragged[rows], np.atleast_1d(np.arange(300)[rows])
    assert [chosen.waveform(row).tolist() for row in range(len(chosen))] == [
        ragged.waveform(row).tolist() for row in index
    ]
    assert chosen.extra["qdc"].tolist() == ragged.extra["qdc"][index].tolist()
    assert (chosen.offsets[0], chosen.offsets[-1]) == (0, len(chosen.samples))


def test_joining_hits(ragged):
    assert_same(Hits.concatenate([ragged[:7], Hits.empty(), ragged[7:]]), ragged, extra=True)
    assert not Hits.concatenate([pulses(2), ragged]).extra["qdc"][:2].any()
    assert len(Hits.concatenate([])) == 0


@pytest.mark.parametrize(("chunk", "compression", "dtype"), [(7, "zstd", "uint16"), (300, "lz4", "float64")])
def test_round_trip_in_blocks(tmp_path, monkeypatch, ragged, chunk, compression, dtype):
    monkeypatch.setattr(hitfile, "_BLOCK_BYTES", 6000)
    hits, path = replace(ragged, samples=ragged.samples.astype(dtype)), tmp_path / "hits.root"
    chunks = (hits[start : start + chunk] for start in range(0, 300, chunk))
    summary = write_hits(path, chunks, Provenance(inputs=["a"]), compression)
    with HitFile(path) as file:
        assert (len(file), file.record["kind"], file.record["inputs"]) == (300, "hits", ["a"])
        assert file.counts == summary.counts == {(300, c): np.sum(hits.channel == c) for c in (0, 1)}
        assert len(file.blocks) > 3
        for block in file.blocks:
            stored = file.read(block, extra=True)
            assert_same(stored, hits[block.start : block.stop], extra=True)
            assert (block.first_ns, block.last_ns) == (stored.timestamp_ns.min(), stored.timestamp_ns.max())
            assert stored.samples.dtype == dtype
            assert stored.samples.nbytes < 9500
        assert_same(Hits.concatenate(list(file)), hits)
    with uproot.open(path) as file:
        assert file.classname_of("hits") == "TTree"
        assert file["hits/waveform"].array().tolist() == [hits.waveform(row).tolist() for row in range(300)]
        assert {name: file["hits"][name].array(library="np").dtype for name in HIT_COLUMNS} == HIT_COLUMNS


def test_no_hits_still_give_every_branch(tmp_path):
    write_hits(path := tmp_path / "hits.root", [], Provenance())
    with HitFile(path) as file, uproot.open(path) as plain:
        assert (len(file), file.blocks, file.counts) == (0, [], {})
        assert {*HIT_COLUMNS, "waveform"} <= {*plain["hits"].keys()}


def test_late_blocks_and_warnings_reach_the_file(tmp_path):
    (raw := tmp_path / "run.bin").write_bytes(pixie_record() * 50 + pixie_record(blocks=[9, 0]) + b"\x20")
    with pytest.warns(DataWarning, match="last 1 bytes"):
        write_hits(tmp_path / "hits.root", read_hits([raw], ReadOptions(), chunk_bytes=64), Provenance())
    with HitFile(tmp_path / "hits.root") as file:
        assert file.read(file.blocks[-1], extra=True).extra["external_timestamp"].tolist() == [0] * 50 + [9]
        assert ["last 1 bytes" in message for message in file.record["warnings"]] == [True]


def test_a_failure_leaves_no_file_and_keeps_the_warnings(tmp_path):
    def chunks():
        yield pulses(3)
        warnings.warn("first", DataWarning, stacklevel=1)
        raise InputError("then")

    with pytest.warns(DataWarning, match="first"), pytest.raises(InputError):
        write_hits(tmp_path / "hits.root", chunks(), Provenance())
    assert list(tmp_path.iterdir()) == []


def test_samples_are_never_cast(tmp_path, monkeypatch):
    monkeypatch.setattr(hitfile, "_BLOCK_BYTES", 400)
    hits = pulses(3)
    with pytest.raises(TypeError, match="columns changed"):
        write_hits(tmp_path / "hits.root", [hits, replace(hits, samples=hits.samples + 0.5)], Provenance())


def test_a_damaged_basket_is_named(tmp_path):
    write_hits(path := tmp_path / "hits.root", [pulses(300)], Provenance(), "lz4")
    with uproot.open(path) as file:
        at = int(file["hits/waveform"].member("fBasketSeek")[0]) + 500
    content = path.read_bytes()
    path.write_bytes(content[:at] + bytes(8) + content[at + 8 :])
    with HitFile(path) as file, pytest.raises(InputError, match="damaged in branch waveform"):
        list(file)


def _decoded_in_parts(folder, paths, parts, **options):
    provenance = Provenance({"digitiser": ReadOptions(**options).model_dump()})
    for part in range(parts):
        chunks = read_hits(paths, ReadOptions(**options), part=(part, parts))
        write_hits(folder / f"{part}.root", chunks, provenance)
        with HitFile(folder / f"{part}.root") as file:
            yield file


@pytest.mark.parametrize("parts", [1, 3])
def test_the_span_of_each_raw_file(tmp_path, parts):
    hits = pulses(30, channels=(0, 1), board=2)
    paths = cut_into(write_pixie(tmp_path / "whole", hits), [96 * 20 - 9])
    files = list(_decoded_in_parts(tmp_path, paths, parts))
    assert raw_spans(files) == [
        RawSpan(str(path), 2, channel, stop - start, 4000 + 40_000 * start, 4000 + 40_000 * (stop - 1))
        for path, (start, stop) in zip(paths, [(0, 10), (10, 30)], strict=True)
        for channel in (0, 1)
    ]
    assert not any(file.made_up_times for file in files)


@pytest.mark.filterwarnings("ignore:.*made up")
@pytest.mark.parametrize("timestamp", [None, "Timestamp"])
def test_every_part_knows_whether_its_times_are_made_up(tmp_path, timestamp):
    path = write_root_tree(tmp_path / "tree.root", pulses(8))
    for file in _decoded_in_parts(tmp_path, [path], 2, waveforms=["CH0"], timestamp=timestamp):
        assert file.made_up_times == (timestamp is None)
        spans = file.spans
        del file.record["made_up_times"], file.record["spans"]  # as the first release wrote it
        assert file.made_up_times == (timestamp is None)
        assert file.spans == [replace(span, path="") for span in spans]
