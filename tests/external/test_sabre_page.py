"""The commands of docs/sabre.md, as they stand there."""

import os
import re
import shutil
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from workflows import CHECKOUT, NAIPSD, command, read_events, simulated_waveforms

PAGE = (CHECKOUT / "docs" / "sabre.md").read_text()
IN_ROOT, IN_PYRATE = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(scope="module")
def followed(small_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sabre")
    shutil.copy(small_run / "results" / "model.root", folder)
    waveforms = simulated_waveforms().astype(np.int32)
    branches = {f"RawWaveform_CH{pmt}": ak.from_regular(waveforms[:, pmt]) for pmt in (0, 1)}
    branches["Timestamp"] = 10**9 * np.arange(1, len(waveforms) + 1)
    with uproot.recreate(folder / "events.root") as file:
        file.mktree("Events", {name: ak.type(column).content for name, column in branches.items()}).extend(
            branches
        )
    path = os.pathsep.join([str(Path(NAIPSD).parent), os.environ["PATH"]])
    for block in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL):
        command("bash", "-ec", block, cwd=folder, env=os.environ | {"PATH": path})
    return folder, read_events(folder / "results" / "applied" / "search.root")


def test_the_workflow_and_python_agree(followed):
    folder, events = followed
    printed = command(sys.executable, "-c", IN_PYRATE, cwd=folder).stdout
    assert list(map(float, printed.split())) == pytest.approx([events["energy_kev"][0], events["photon"][0]])


@pytest.mark.slow
@pytest.mark.needs("root")
def test_root_takes_the_scores_as_a_friend(followed, root_python):
    folder, events = followed
    kept = (events["selected"] & events["pass_photon_90"]).sum()
    assert 0 < kept < len(events["selected"])
    assert (
        f"{kept} of {len(events['selected'])} events"
        in command(root_python, "-c", IN_ROOT, cwd=folder).stdout
    )
    assert (folder / "nuclear_like.pdf").exists()
