"""Which method the page calls best, and how it writes numbers."""

from collections import defaultdict

import pytest
from figures import Page

from naipsd.plots import summary_figures
from naipsd.plots.numbers import auc_text, number, percent, with_error
from naipsd.plots.results import Results
from naipsd.report.page import render


def results(aucs, failed=(), leakage=0.25, others=None, same_as=None, lnmt_side="below"):
    """Two bins, the second with the AUCs `others`. AUCs have errors of 0.02, and leads of 0.01."""
    point = {"target_acceptance": 0.9, "threshold": 0, "quality_factor": 1, "quality_factor_error": 0.1}
    point |= {"leakage": leakage, "leakage_low": 0.8 * leakage, "leakage_high": leakage + 0.004}
    tables = defaultdict(list)
    for low_kev, bin_aucs in ((2.0, aucs), (5.0, aucs if others is None else others)):
        lnmt = bin_aucs.get("lnmt", 0) if lnmt_side == "below" else 1 - bin_aucs["lnmt"]
        rows = {
            "counts": [{"n_nr": 1200, "n_er": 400, "status": "ok" if bin_aucs else "too few events"}],
            "auc": [
                {"method": method, "evaluation": kind, "auc": auc if kind == "held_out" else 0.999}
                | {"total_error": 0.02, "same_as": (same_as or {}).get(method, "")}
                for method, auc in bin_aucs.items()
                for kind in ("in_sample", "held_out", "energy_matched")
            ],
            "differences": [
                {"method": method, "other": "lnmt", "lead": auc - lnmt, "lead_error": 0.01}
                for method, auc in bin_aucs.items()
            ],
            "working_points": [
                {"method": method, "nuclear_side": lnmt_side if method == "lnmt" else "above", **point}
                for method in bin_aucs
            ],
            "checks": [
                {"method": method, "check": check, "passed": False, "message": f"{check} of {method} failed"}
                | {"severity": "note" if check == "in_sample_excess" else "warning"}
                for method, check in failed
            ],
        }
        for name, of_bin in rows.items():
            tables[name] += [{"e_low_kev": low_kev, "e_high_kev": low_kev + 3} | row for row in of_bin]
    return Results(tables)


@pytest.fixture
def page_of(tmp_path):
    def page(results, warnings=()):
        content = dict.fromkeys(["only_cuts", "simulated", "scale", "selection", "applied"], False)
        content |= {"figures": {}, "sections": []}
        content |= {"kinds": {}, "inputs": [], "settings": {}, "rules": {}}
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
    row = page.tables["best"][1]
    assert row == ["2–5 keV", "1,200", "400", *cells[:2], "25.0+0.4−5.0%", cells[2]]
    assert ("mean AUC in the other bins" in page.text) == (len(aucs) > 1)
    assert "anchored at 662 keV" in page.text and "slower class" not in page.text


def test_a_bins_aucs_have_no_part_in_the_choice_of_its_method(page_of):
    rows = page_of(results({"llr": 0.9, "photon": 0.6}, others={"llr": 0.7, "photon": 0.71})).tables["best"]
    assert [row[3:5] for row in rows[1:]] == [["Photon", "0.600 ± 0.020"], ["LLR", "0.700 ± 0.020"]]
    alone = page_of(results({"llr": 0.9, "photon": 0.6}, others={}))
    assert alone.tables["best"][1][3] == "Photon" and "chosen beforehand" in alone.text


def test_a_method_that_repeats_another_goes_by_that_name(page_of):
    repeated = results({"photon": 0.8, "svm": 0.8}, others={}, same_as={"svm": "photon"})
    page = page_of(repeated)
    assert page.tables["best"][1][3] == "Photon"
    assert page.text.count("same as Photon") == 4  # in three evaluations, and among the working points
    figure = summary_figures.auc_against_energy(repeated, [])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["Photon", "SVM: same as Photon"]
    assert [len(line.get_xdata()) for line in figure.axes[0].lines if line.get_label() == "SVM"] == [0]


def test_where_nuclear_recoils_are_slower_the_page_says_so_and_judges_lnmt_on_its_good_side(page_of):
    page = page_of(results({"lnmt": 0.2, "llr": 0.815}, lnmt_side="above"))
    assert page.tables["best"][1][3::3] == ["LLR", "+0.015 ± 0.010 within two errors"]
    assert "Nuclear recoils are the slower class" in page.text and "0.200 ± 0.020" in page.text
    row = page_of(results({"lnmt": 0.2, "llr": 0.7}, lnmt_side="above")).tables["best"][1]
    assert row[3:5] == ["lnMT cut from above", "0.800 ± 0.020"]


def test_a_method_whose_labels_leak_is_passed_over_and_the_winners_failed_checks_are_shown(page_of):
    failed = [("bdt", "shuffled_labels"), ("llr", "energy_dependence"), ("llr", "in_sample_excess")]
    failed.append(("all", "run_conditions"))
    page = page_of(results({"lnmt": 0.6, "llr": 0.7, "bdt": 0.99}, failed))
    row, of_all, of_method, next_bin = page.tables["best"][1:5]
    assert next_bin[0] == "5–8 keV"
    assert "run_conditions of all failed" in of_all[1]
    assert row[3] == "LLR"
    assert "energy_dependence of llr failed" in of_method[1]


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
