"""quenching.csv, from whole analyses."""

import numpy as np
import pytest
from figures import Page, checking_layouts
from workflows import copy_run, job_warnings, read_csv, rerun, run_jobs

from naipsd.selection.kinematics import SODIUM_U
from naipsd.simulation.neutrons import quenching_factor


def columns(out, *names):
    rows = read_csv(out / "results" / "quenching.csv")
    return [np.array([float(row[name]) for row in rows]) for name in names]


def test_the_factor_of_the_independent_campaign(data, made_once, tmp_path):
    out = made_once("campaign", lambda out: run_jobs(data / "campaign" / "config.yaml", out, ["evaluate"]))
    for part in ("results/cuts", "results/provenance"):
        copy_run(out / part, tmp_path / part)
    for part in ("results/calibration.json", "results/photoelectron.json", "work/analysis.json"):
        (tmp_path / part).parent.mkdir(exist_ok=True)
        (tmp_path / part).write_bytes((out / part).read_bytes())
    with checking_layouts():
        rerun(tmp_path, "quenching", "draw/quenching")
    recoil_kev, light_kev, factor, error = columns(tmp_path, "recoil_kev", "light_kev", "quenching", "error")
    assert recoil_kev == pytest.approx([26.6, 68.9, 109.8, 181.8], rel=0.01)
    assert factor == pytest.approx(0.19, rel=0.06)
    assert light_kev == pytest.approx(factor * recoil_kev)
    assert (abs(factor - 0.19) < 2 * error).all()
    assert job_warnings(tmp_path, "quenching") == []


def test_the_simulator_has_another_factor_at_each_angle(small_run):
    recoil_kev, factor = columns(small_run, "recoil_kev", "quenching")
    assert factor == pytest.approx(quenching_factor(recoil_kev, SODIUM_U), rel=0.06)
    assert f"{factor[1]:.3f}"[:4] in Page(small_run / "results" / "report.html").tables["factors"][2][5]


def test_a_tagger_without_neutrons_says_so_and_the_others_go_on(thin_run):
    empty, other = read_csv(thin_run / "results" / "quenching.csv")
    assert (empty["tagger"], empty["quenching"], empty["error"], empty["healthy"]) == (
        "010",
        "nan",
        "nan",
        "false",
    )
    assert other["healthy"] == "true"
    assert empty["problem"] in Page(thin_run / "results" / "report.html").text
    assert job_warnings(thin_run, "quenching") == []
