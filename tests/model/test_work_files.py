"""What passes between jobs comes back as it was written."""

import numpy as np
import pytest

from naipsd.pulses.containers import Traces
from naipsd.storage.bins import read_bin
from naipsd.storage.plainfiles import open_arrays, write_arrays
from naipsd.storage.provenance import Provenance
from naipsd.storage.selected import Selected, write_selected


@pytest.mark.parametrize("lengths", [[6], [0, 6], [0, 3, 6, 6, 6]])
def test_any_rows_of_unequal_traces(tmp_path, lengths):
    rng = np.random.default_rng(0)
    length = rng.choice(lengths, (60, 2)).astype(np.int32)
    raw = (rng.integers(1, 4000, (60, 2, 6)) * (np.arange(6) < length[:, :, None])).astype(np.uint16)
    traces, paths = Traces(raw, length, np.zeros((60, 2))), (tmp_path / "run.npz", tmp_path / "run.traces")
    write_selected(*paths, {"label": np.arange(60) % 2}, [traces[:25], traces[25:]], 2, Provenance())
    selected = Selected([paths[0]], [paths[1]])
    for fraction in (0, 0.3, 0.8, 1):
        rows = np.flatnonzero(rng.random(60) < fraction)
        read = Traces.concatenate(list(selected.traces(rows)))
        assert np.array_equal(read.raw, raw[rows, :, : read.raw.shape[2]])
        assert read.raw.sum() == raw[rows].sum()
    paths[1].write_bytes(paths[1].read_bytes()[:-2])
    with pytest.raises(OSError, match="shorter than its table"):
        list(selected.traces(rows))


def test_a_bin_of_the_first_format_has_the_same_waveforms(small_run, tmp_path):
    path = small_run / "work" / "bins" / "12-24" / "pulses.npz"
    whole = np.asarray(read_bin(path).pulses.waveforms)
    with np.load(path) as arrays, open_arrays(path, "bin") as stored:
        kept = {name: arrays[name] for name in arrays if not name.startswith(("samples/", "provenance"))}
        write_arrays(tmp_path / "old.npz", kept | {"waveforms": whole}, stored.record | {"format_version": 1})
    np.testing.assert_allclose(whole.sum(axis=1), 1, rtol=1e-5)
    assert np.array_equal(read_bin(tmp_path / "old.npz").pulses.waveforms, whole)
