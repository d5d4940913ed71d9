"""Pixie-16 records in .ldf and .pld files, written here from the layout."""

import os
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import assert_same, cut_into, pulses, read, read_with_warnings
from writers import (
    END,
    ldf_buffer,
    ldf_bytes,
    pixie_bytes,
    pixie_record,
    pixie_spills,
    pld_bytes,
    write_ldf,
    write_pld,
)

from naipsd.core.errors import InputError
from naipsd.formats.registry import read_hits
from naipsd.settings.reading import ReadOptions

KINDS = pytest.mark.parametrize("container", [ldf_bytes, pld_bytes])
EXAMPLES = settings(max_examples=int(os.environ.get("NAIPSD_DAMAGE_EXAMPLES", 60)))
BUFFER = 4 * 8194
# Spills of five hits, in which the slots already rise.
HITS = pulses(60, length=1000, board=np.tile([2, 2, 4, 4, 4], 12), energy=np.arange(60))
CONTENT = {"ldf": ldf_bytes(pixie_spills(HITS, 5), 331), "pld": pld_bytes(pixie_spills(HITS, 5))}


def _words(*values):
    return np.array(values, "<u4").tobytes()


def _saved(folder, content, name="run"):
    (folder / name).write_bytes(content)
    return folder / name


@pytest.mark.parametrize("kind", CONTENT)
@pytest.mark.parametrize("parts", [1, 2, 5, 23])
def test_whatever_the_chunks_parts_and_pieces(tmp_path, kind, parts):
    path = _saved(tmp_path, CONTENT[kind])
    steps = []
    assert_same(read(path, parts=parts, chunk_bytes=9000), HITS)
    assert_same(read(cut_into(path, [70_001, 100_003]), parts=parts), HITS)
    for part in range(parts):
        list(read_hits([path], ReadOptions(), part=(part, parts), progress=steps.append))
    assert sum(steps) == len(CONTENT[kind])


@KINDS
def test_recorded_hits_keep_every_field(data, tmp_path, container):
    bare = data / "pixie16/split-all.bin"
    spill = _words(2 + bare.stat().st_size // 4, 0) + bare.read_bytes()
    assert_same(read(_saved(tmp_path, container([spill])), parts=3), read(bare), extra=True)


@pytest.mark.parametrize("write", [write_ldf, write_pld])
def test_a_run_of_several_files(tmp_path, write):
    paths = [
        write(tmp_path / name, HITS[at : at + 30]) for name, at in (("run_001.x", 0), ("run_001-1.x", 30))
    ]
    assert_same(read(paths, parts=3), HITS)
    assert_same(read(_saved(tmp_path, b"".join(path.read_bytes() for path in paths))), HITS)


@KINDS
def test_blocks_that_hold_no_hits(tmp_path, container):
    lone = pixie_record(ticks=5, energy=9)
    statistics = _words(1 << 12 | 3 << 17, 0, 0)
    spills = [
        _words(2, 0, 6, 1, 0, 0, 0, 0, END, 6, 1000, 1, 2, 3, 4),
        _words(6, 0) + lone,
        _words(9, 0) + statistics + pixie_record(ticks=6, energy=10) + _words(2, 9999),
    ]
    assert read(_saved(tmp_path, container(spills))).energy.tolist() == [9, 10]
    assert len(read(_saved(tmp_path, container([])))) == 0


def test_other_buffers_may_interrupt_a_spill(tmp_path):
    others = b"".join(ldf_buffer(tag, pixie_bytes(HITS[:2])) for tag in (b"SCAL", b"DEAD", b"PAC "))
    content = CONTENT["ldf"][: 3 * BUFFER] + others + CONTENT["ldf"][3 * BUFFER :]
    assert_same(read(_saved(tmp_path, content), parts=4), HITS)


@pytest.mark.parametrize("parts", [1, 2, 4, 8])
def test_a_missing_buffer_is_noticed_by_some_part(tmp_path, parts):
    content = CONTENT["ldf"][: 3 * BUFFER] + CONTENT["ldf"][4 * BUFFER :]
    with pytest.raises(InputError, match=f"offset {3 * BUFFER + 8}: .*chunk"):
        read(_saved(tmp_path, content), parts=parts)


@KINDS
def test_other_firmware_is_suggested(tmp_path, container):
    record = np.frombuffer(pixie_record(trace=range(6)), "<u4") | np.array([1 << 30, *[0] * 6], "<u4")
    path = _saved(tmp_path, container([_words(9, 0, *record)]))
    assert read(path, sample_ns=10, firmware=17562).out_of_range.tolist() == [True]
    with pytest.raises(InputError, match=r"offset \d+: .*--firmware"):
        read(path)


def test_bare_records_and_spills_are_not_one_run(tmp_path):
    for names in ("ab", "ba"):
        paths = [_saved(tmp_path, CONTENT["pld"], names[0]), _saved(tmp_path, pixie_bytes(HITS), names[1])]
        with pytest.raises(InputError, match=f"{names[1]}: .*offset 0"):
            read(paths)


def _ends(content):
    """Where each hit's last samples lie."""
    return np.array([content.index(HITS.waveform(row)[-14:].tobytes()) + 28 for row in range(len(HITS))])


ENDS = {kind: _ends(content) for kind, content in CONTENT.items()}


@pytest.mark.parametrize("kind", CONTENT)
@EXAMPLES
@given(hit=st.integers(0, 59), beyond=st.integers(-2100, 60), parts=st.integers(1, 4))
def test_a_cut_keeps_every_complete_hit_and_says_so(tmp_path_factory, kind, hit, beyond, parts):
    cut = min(ENDS[kind][hit] + beyond, len(CONTENT[kind]) - 1)
    path = _saved(tmp_path_factory.getbasetemp(), CONTENT[kind][:cut])
    assert_same(read(path, "lost", parts=parts), HITS[: np.count_nonzero(ENDS[kind] <= cut)])


@pytest.mark.parametrize("kind", CONTENT)
@EXAMPLES
@given(
    hit=st.integers(0, 59),
    word=st.integers(-3, 24),
    value=st.sampled_from([0, 1, 2, 6, 12, 1000, 9999, 2**24, END]) | st.integers(0, END),
    replaced=st.booleans(),
    parts=st.integers(1, 4),
)
def test_a_damaged_word_loses_no_hit_without_a_word(
    tmp_path_factory, kind, hit, word, value, replaced, parts
):
    at = ENDS[kind][hit] + 4 * word
    content = CONTENT[kind][:at] + _words(value) + CONTENT[kind][at + 4 * replaced :]
    try:
        hits, messages = read_with_warnings(_saved(tmp_path_factory.getbasetemp(), content), parts=parts)
    except InputError as error:
        assert re.search(r"run: .*offset \d+", str(error))
        return
    good = np.count_nonzero(ENDS[kind] <= at)
    assert_same(hits[:good], HITS[:good])
    assert messages or len(hits) == len(HITS)
