"""Which method the page calls best, and how it writes numbers."""

import pytest
from figures import Page

from naipsd.report.numbers import auc_text, number, percent, with_error
from naipsd.report.page import render
from naipsd.report.results import Results

EDGES = {"e_low_kev": 2.0, "e_high_kev": 5.0}


def results(aucs, failed=(), leakage=0.25):
    """One bin, in which every AUC has an error of 0.02 and every lead one of 0.01."""
    point = {"target_acceptance": 0.9, "threshold": 0, "quality_factor": 1, "quality_factor_error": 0.1}
    point |= {"leakage": leakage, "leakage_low": 0.8 * leakage, "leakage_high": leakage + 0.004}
    tables = {
        "counts": [{"n_nr": 1200, "n_er": 400, "status": "ok"}],
        "auc": [
            {
                "method": method,
                "evaluation": kind,
                "auc": auc if kind == "held_out" else 0.999,
                "total_error": 0.02,
            }
            for method, auc in aucs.items()
            for kind in ("in_sample", "held_out", "energy_matched")
        ],
        "differences": [
            {"method": method, "other": "lnmt", "difference": auc - aucs.get("lnmt", 0), "error": 0.01}
            for method, auc in aucs.items()
        ],
        "working_points": [{"method": method, **point} for method in aucs],
        "checks": [
            {"method": method, "check": check, "passed": False, "message": f"{check} of {method} failed"}
            for method, check in failed
        ],
    }
    return Results({name: [EDGES | row for row in rows] for name, rows in tables.items()})


@pytest.fixture
def page_of(tmp_path):
    def page(results, warnings=()):
        content = dict.fromkeys(["only_cuts", "simulated", "scale", "selection", "applied"], False)
        content |= {"figures": {}, "provenance": {"kinds": {}, "inputs": [], "settings": [], "rules": []}}
        path = tmp_path / "page.html"
        path.write_text(render(content | {"results": results, "warnings": warnings}), encoding="utf-8")
        return Page(path)

    return page


@pytest.mark.parametrize(
    ("aucs", "cells"),
    [
        ({"lnmt": 0.7, "llr": 0.705}, ["LLR", "0.705 ± 0.020", "+0.005 ± 0.010 within its error"]),
        ({"lnmt": 0.7, "llr": 0.715}, ["LLR", "0.715 ± 0.020", "+0.015 ± 0.010 within two errors"]),
        ({"lnmt": 0.7, "photon": 0.8, "bdt": 0.8}, ["Photon", "0.800 ± 0.020", "+0.100 ± 0.010"]),
        ({"lnmt": 0.53, "llr": 0.5}, ["lnMT no clear separation", "0.530 ± 0.020", "–"]),
        ({"photon": 0.8}, ["Photon", "0.800 ± 0.020", "–"]),
    ],
)
def test_the_answer_is_the_best_held_out_method_with_its_lead(page_of, aucs, cells):
    page = page_of(results(aucs))
    _, row = page.tables["best"]
    assert row == ["2–5 keV", "1,200", "400", *cells[:2], "25.0+0.4−5.0%", cells[2]]
    assert ("flatters it slightly" in page.text) == (len(aucs) > 1)


def test_a_method_whose_labels_leak_is_passed_over_and_the_winners_doubts_are_shown(page_of):
    failed = [("bdt", "shuffled_labels"), ("llr", "energy_dependence"), ("llr", "in_sample_excess")]
    _, row, doubt = page_of(results({"lnmt": 0.6, "llr": 0.7, "bdt": 0.99}, failed)).tables["best"]
    assert row[3] == "LLR"
    assert "energy_dependence of llr failed" in doubt[1]


def test_no_leakage_is_given_as_a_limit(page_of):
    assert page_of(results({"lnmt": 0.99}, leakage=0)).tables["best"][1][5] == "< 0.40%"


def test_a_warning_is_shown_as_text_whatever_it_holds(page_of):
    message = 'run <img src="a&b.bin"> lost 12 bytes'
    page = page_of(results({"lnmt": 0.6}), [("decode/a/0", message)])
    assert f"decode/a/0 {message}" in page.text
    assert "a&b.bin" not in page.addresses


def test_numbers_keep_the_digits_that_their_errors_support():
    assert with_error(1195.94, 2.234) == "1195.9 ± 2.2"
    assert with_error(-0.58021, 0.00934) == "−0.5802 ± 0.0093"
    assert with_error(1.8, None) == "1.8"
    assert auc_text(0.99951, 0.0003) == "0.9995 ± 0.0003"
    assert [percent(0.00034), percent(0.0004, like=0.25)] == ["0.034", "0.0"]
    assert [number(float("nan")), number(None), number(2e-7)] == ["–", "–", "2e-07"]
