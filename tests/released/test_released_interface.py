"""Programs and output directories of the releases."""

import importlib
import os
import re
import sys
import tarfile

import numpy as np
import pytest
from workflows import (
    CHECKOUT,
    NAIPSD,
    assert_same_numbers,
    command,
    copy_run,
    run_workflow,
    scheduled_jobs,
)

import naipsd
from naipsd.workflow.records import read_record

RELEASES = ["fe2eacc", "035ff33"]
RULES = """simulate decode photoelectron features events calibrate cut tabulate_cuts collect gather
fit_pdfs score scan_angles train_pooled train evaluate histograms model apply project brighter
draw check_cuts report all monitor list_selected quenching train_cnn train_filter compare_conditions
match_conditions efficiency tally rates nuclear_fraction sensitivity"""
# What its manual showed, and the public name.
IMPORTS = {
    "settings.simulation.SimulatedCrystal": "SimulatedCrystal",
    "simulation.crystal.simulate_crystal": "simulate_crystal",
    "settings.reading.ReadOptions": "ReadOptions",
    "storage.hitfile.HitFile": "HitFile",
    "formats.registry.read_hits": None,
    "simulation.campaign.simulate_run": None,
    "simulation.pixie_writer.encode": None,
}


@pytest.mark.parametrize("path", IMPORTS)
def test_the_imports_of_its_manual(path):
    module, _, name = f"naipsd.{path}".rpartition(".")
    found = getattr(importlib.import_module(module), name)
    assert found is getattr(naipsd, IMPORTS[path]) if IMPORTS[path] else callable(found)


def test_the_public_reader_gives_what_the_one_in_its_manual_does(small_campaign):
    from naipsd.formats.registry import read_hits

    files, options = (
        list((small_campaign / "raw files").glob("am-*.bin")),
        naipsd.ReadOptions(format="pixie16"),
    )
    whole = naipsd.Hits.concatenate(list(read_hits(files, options)))
    shares = [naipsd.read_hits(files, options, part=(part, 2)) for part in range(2)]
    assert 0 < len(shares[0]) < len(whole)
    np.testing.assert_array_equal(naipsd.Hits.concatenate(shares).samples, whole.samples)
    with pytest.raises(naipsd.InputError):
        naipsd.read_hits(files, options, format="v1730-raw")


def test_its_rule_names():
    rules = "".join(
        path.read_text() for path in [CHECKOUT / "Snakefile", *CHECKOUT.glob("workflow/rules/*.smk")]
    )
    assert set(RULES.split()) - set(re.findall(r"^rule (\w+):", rules, re.MULTILINE)) == set()


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_its_output_directory_is_compared_and_run_again_like_a_fresh_one(
    small_campaign, small_run, tmp_path, release
):
    if command(
        "git", "archive", "-o", tmp_path / "release.tar", release, cwd=CHECKOUT, check=False
    ).returncode:
        pytest.skip("the release is not in this checkout's history")
    with tarfile.open(tmp_path / "release.tar") as archive:
        archive.extractall(tmp_path / "release", filter="data")
    config, out = small_campaign / "config.yaml", tmp_path / "out"
    run_workflow(config, out, env=os.environ | {"PYTHONPATH": str(tmp_path / "release" / "src")})
    assert read_record("evaluate", out)["naipsd_version"] != naipsd.__version__

    assert "Held-out AUCs" in command(NAIPSD, "compare", out, small_run).stdout
    by_hand = copy_run(out, tmp_path / "by hand")
    command(sys.executable, "-m", "naipsd.stages", "cut/010", "2", cwd=by_hand)
    assert "earlier configuration" not in run_workflow(config, out, "all").stdout
    assert_same_numbers(small_run, out)
    assert scheduled_jobs(config, out) == set()
