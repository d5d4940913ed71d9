"""Whatever is done to a file, a reader keeps the good hits or names the offset."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import writers
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import assert_same, cut_into, pulses, read_with_warnings

from naipsd.core.errors import InputError

HITS = pulses(14, length=16, board=2, start_ns=2**40 // 40 * 40)
BINARY = {
    "pixie16": writers.write_pixie,
    "v1730-raw": writers.write_v1730,
    "v1730-psd": partial(writers.write_v1730, firmware="psd"),
    "v1730-zle": partial(writers.write_v1730, firmware="zle"),
    "wavedump": writers.write_wavedump,
    "wavedump2": writers.write_wavedump2,
    "compass": writers.write_compass,
}
TEXT = {"wavedump text": partial(writers.write_wavedump, text=True), "compass csv": writers.write_compass_csv}
EXAMPLES = settings(max_examples=int(os.environ.get("NAIPSD_DAMAGE_EXAMPLES", 40)))
FRACTION = st.floats(0, 1, exclude_max=True)
NOISE = st.builds(
    lambda seed, size: np.random.default_rng(seed).bytes(size), st.integers(0, 9999), st.integers(1, 6)
)
DAMAGE = st.sampled_from([b"\0" * 4, b"\xff" * 4, b"\0" * 64, b"\n", b":", b";"]) | NOISE


class Specimen:
    """A sound file of a format, its hits, and where each record ends."""

    def __init__(self, name, folder):
        write = (BINARY | TEXT)[name]
        self.format = name.split()[0]
        self.path = folder / "run.dat"
        self.ends = np.array([write(self.path, HITS[: n + 1]).stat().st_size for n in range(len(HITS))])
        self.content = self.path.read_bytes()
        self.hits = self.read(self.content)[0]

    def read(self, content, **options):
        self.path.write_bytes(content)
        return read_with_warnings(self.path, **{"format": self.format} | options)


@pytest.fixture(scope="module")
def specimen(request, tmp_path_factory):
    return Specimen(request.param, tmp_path_factory.mktemp("damage"))


@pytest.mark.parametrize("specimen", BINARY, indirect=True)
@EXAMPLES
@given(where=FRACTION, chunk_bytes=st.integers(1, 1000), parts=st.integers(1, 3))
def test_a_cut_keeps_the_complete_hits_and_counts_the_rest(specimen, where, chunk_bytes, parts):
    cut = int(specimen.ends[0] + where * (specimen.ends[-1] - specimen.ends[0]))
    hits, messages = specimen.read(specimen.content[:cut], chunk_bytes=chunk_bytes, parts=parts)
    assert_same(hits, specimen.hits[: np.count_nonzero(specimen.ends <= cut)])
    lost = cut - specimen.ends[len(hits) - 1]
    assert [f"last {lost} bytes" in message for message in messages] == [True] * bool(lost)


@pytest.mark.parametrize("specimen", BINARY, indirect=True)
@EXAMPLES
@given(cuts=st.lists(FRACTION, min_size=1, max_size=3), parts=st.integers(1, 3))
def test_how_a_run_is_cut_into_files_does_not_matter(specimen, cuts, parts):
    specimen.path.write_bytes(specimen.content)
    pieces = cut_into(specimen.path, sorted({2 + int(cut * (len(specimen.content) - 2)) for cut in cuts}))
    hits, messages = read_with_warnings(pieces, format=specimen.format, parts=parts)
    assert_same(hits, specimen.hits, extra=True)
    assert messages == []


@pytest.mark.parametrize("specimen", BINARY | TEXT, indirect=True)
@EXAMPLES
@given(where=FRACTION, damage=DAMAGE, replaced=st.booleans(), detect=st.booleans(), parts=st.integers(1, 2))
def test_corruption_keeps_the_hits_before_it_or_names_the_offset(
    specimen, where, damage, replaced, detect, parts
):
    at = int(where * len(specimen.content))
    content = specimen.content[:at] + damage + specimen.content[at + len(damage) * replaced :]
    try:
        hits, messages = specimen.read(content, format=None if detect else specimen.format, parts=parts)
    except InputError as error:
        assert re.search(r"run\.dat: .*offset \d+", str(error))
        return
    good = np.count_nonzero(specimen.ends <= at)
    assert_same(hits[:good], specimen.hits[:good])
    touched = np.count_nonzero(specimen.ends < at + len(damage)) - good + 1
    assert messages or len(hits) >= len(specimen.hits) - touched


@settings(max_examples=25)
@given(where=FRACTION, damage=DAMAGE)
def test_corrupt_root_files_raise_only_input_errors(tmp_path_factory, where, damage):
    path = writers.write_root_tree(tmp_path_factory.getbasetemp() / "damaged.root", HITS)
    content = bytearray(path.read_bytes())
    at = int(where * 4000)  # the rest is descriptions of classes
    content[at : at + len(damage)] = damage
    path.write_bytes(content)
    try:
        hits, _ = read_with_warnings(path, waveforms=["CH0"], timestamp="Timestamp")
    except InputError as error:
        assert "damaged.root" in str(error)
    else:
        assert hits.offsets[-1] == len(hits.samples)


@pytest.mark.slow
def test_no_kernel_reads_out_of_bounds(tmp_path):
    """The tests above and those of poll2 again, with more examples, and with every index checked."""
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path), "NAIPSD_DAMAGE_EXAMPLES": "300"}
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not slow", "-p", "no:cacheprovider"]
    command += [__file__, str(Path(__file__).with_name("test_poll2.py"))]
    subprocess.run(command, env=os.environ | checked, check=True)
