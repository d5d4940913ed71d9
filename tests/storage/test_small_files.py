"""Graphs, files of arrays and the selected traces come back as they were written."""

import numpy as np
import pytest
import uproot

from naipsd.pulses.containers import Traces
from naipsd.storage.drawables import graph
from naipsd.storage.plainfiles import write_arrays
from naipsd.storage.provenance import Provenance
from naipsd.storage.rootfiles import create
from naipsd.storage.selected import Selected, write_selected


def test_a_graph_is_a_tgrapherrors_with_its_errors(tmp_path):
    columns = np.random.default_rng(0).random((4, 7))
    with create(tmp_path / "graph.root") as file:
        file["folder/curve"] = graph("A title", ("x", "y"), *columns)
    with uproot.open(tmp_path / "graph.root") as file:
        stored = file["folder/curve"]
    assert stored.classname == "TGraphErrors"
    assert stored.member("fName") == "curve"
    assert stored.member("fTitle") == "A title;x;y"
    np.testing.assert_array_equal([stored.member(name) for name in ("fX", "fY", "fEX", "fEY")], columns)


def test_nothing_is_pickled(tmp_path):
    with pytest.raises(ValueError, match="names holds Python objects"):
        write_arrays(tmp_path / "arrays.npz", {"names": np.array(["a", None])}, {})
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("sample_type", [np.uint16, np.float32])
def test_any_selected_traces_can_be_read_back(tmp_path, sample_type):
    rng = np.random.default_rng(0)
    lengths = rng.choice([0, 5, 8], (40, 2)).astype(np.int32)
    is_recorded = np.arange(8) < lengths[:, :, None]
    raw = (rng.integers(1, 999, (40, 2, 8)) * is_recorded).astype(sample_type)
    traces = Traces(raw, lengths, rng.random((40, 2)))
    table_path = tmp_path / "run.npz"
    traces_path = tmp_path / "run.traces"
    table = {"label": rng.integers(0, 2, 40)}
    write_selected(table_path, traces_path, table, [traces[:15], traces[15:]], 2, Provenance())

    selected = Selected([table_path], [traces_path])
    rows = np.flatnonzero(rng.random(40) < 0.6)
    (found,) = selected.traces(rows)
    np.testing.assert_array_equal(found.raw, raw[rows])
    np.testing.assert_array_equal(found.start_ns, traces.start_ns[rows])
    assert [len(chunk) for chunk in selected.traces(rows[:0])] == [0]

    traces_path.write_bytes(traces_path.read_bytes()[:-2])
    with pytest.raises(OSError, match="shorter than its table says"):
        list(selected.traces(np.arange(40)))
