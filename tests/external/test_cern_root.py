"""Real ROOT against uproot, on every ROOT file that the demo makes."""

import hashlib
import json
import subprocess
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

pytestmark = [pytest.mark.slow, pytest.mark.needs("root")]


def digest(branch):
    if branch.typename == "char*":
        content = b"".join(text.encode() + b"\0" for text in branch.array(library="np"))
    else:
        content = ak.to_numpy(ak.ravel(branch.array())).tobytes()
    return hashlib.sha256(content).hexdigest()


def assert_agrees(item, seen, where):
    if item.classname == "TTree":
        assert seen == {branch.name: digest(branch) for branch in item.branches}, where
    elif item.classname == "TObjString":
        assert seen == str(item), where
    elif item.classname == "TGraphErrors":
        np.testing.assert_array_equal(seen, [item.member(name) for name in ("fX", "fY", "fEX", "fEY")], where)
    elif item.classname == "TH2D":
        np.testing.assert_allclose(seen, item.values().sum(axis=0), rtol=1e-12, err_msg=where)
    else:
        np.testing.assert_allclose(
            seen, [item.values(flow=True), item.errors(flow=True)], rtol=1e-12, err_msg=where
        )


def test_root_reads_what_uproot_reads(demo_run, root_python):
    paths = sorted(demo_run.rglob("*.root"))
    assert {"scores.root", "model.root", "roc.root", "histograms.root", "part0.root"} <= {
        path.name for path in paths
    }
    done = subprocess.run(
        [root_python, Path(__file__).with_name("dump_with_root.py"), *paths], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert [line for line in done.stderr.splitlines() if " in <" in line and "Info in" not in line] == []
    contents = json.loads(done.stdout)
    for path in paths:
        with uproot.open(path) as file:
            names = [name for name, kind in file.classnames(cycle=False).items() if kind != "TDirectory"]
            assert sorted(contents[str(path)]) == sorted(names)
            for name in names:
                assert_agrees(file[name], contents[str(path)][name], f"{path}:{name}")
