"""The pages of finished analyses."""

import json
import re
import shutil
import zipfile
from collections import Counter

import pytest
from figures import Page, checking_layouts
from workflows import (
    SMALL_CONFIG,
    SMALL_RUNS,
    SPARE_RUNS,
    changed_config,
    copy_run,
    read_csv,
    rerun,
    run_jobs,
    run_workflow,
    session_of,
    write_config,
    write_sheet,
)

from naipsd.plots.listing import read_listing
from naipsd.workflow.records import read_record, write_record

TOPICS = [
    "calibration",
    "selection",
    "pulses",
    "discrimination",
    "summary",
    "quenching",
    "conditions",
    "search",
]
KINDS = {
    *("photoelectron", "electronics", "source_spectra", "source_peaks", "energy_scale"),
    *("layout", "phase_drift", "cuts", "spectra", "asymmetry"),
    *("mean_pulses", "waveforms", "amplitude_pdfs", "fit_quality", "photon_templates"),
    *("scores", "roc", "correlation", "projection", "angle_scan", "auc", "lead", "leakage"),
    *("quenching_factors", "quenching_fits", "gain", "scale_by_run"),
    *(
        "efficiency",
        "noise_score",
        "decay_time",
        "search_spectrum",
        "search_rate",
        "nuclear_fraction",
        "nuclear_like",
        "noise_like",
    ),
}


def report_of(out):
    return Page(out / "results" / "report.html")


def drawn(out):
    folders = [out / "results" / "figures" / topic for topic in TOPICS]
    return [
        (folder / entry.file, entry) for folder in folders for entry in read_listing(folder) if entry.file
    ]


def test_every_figure_is_there_in_both_formats_and_on_the_page(small_run):
    page = report_of(small_run)
    figures = drawn(small_run)
    assert {entry.kind for _, entry in figures} == KINDS
    for path, _ in figures:
        assert path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
        assert f"{path.parent.name}/{path.stem}.pdf" in page.text
    assert sum(address.startswith("data:image/png") for address in page.addresses) == len(figures)
    assert all(address.startswith("data:") or address[1:] in page.ids for address in page.addresses)
    assert not re.search(r"\b(nan|None|inf)\b(?!\.)", page.text)
    assert "The data are simulated" in page.text


def test_the_answer_and_the_cut_flow_agree_with_the_tables(small_run):
    page = report_of(small_run)
    held_out = [row for row in read_csv(small_run / "results" / "auc.csv") if row["evaluation"] == "held_out"]
    counts = read_csv(small_run / "results" / "counts.csv")
    answers = [cells for cells in page.tables["best"] if cells[0].endswith("keV")]
    for bin_, cells in zip(counts, answers, strict=True):
        elsewhere = Counter()
        for row in held_out:
            elsewhere[row["method"]] += float(row["auc"]) * (row["e_low_kev"] != bin_["e_low_kev"])
        by_method = {row["method"]: row for row in held_out if row["e_low_kev"] == bin_["e_low_kev"]}
        best = by_method[max(elsewhere, key=elsewhere.get)]
        assert cells[4] == f"{float(best['auc']):.3f} ± {float(best['total_error']):.3f}"
    total = [int(cell.replace(",", "")) for cell in page.tables["flow"][-1][-4:]]
    assert total[2:] == [sum(int(bin_[name]) for bin_ in counts) for name in ("n_nr", "n_er")]
    assert total[0] > total[2]  # the energy cut starts at 2 keV, and the bins at 4


def test_the_report_says_why_a_bin_or_a_pair_is_empty(thin_run):
    page = report_of(thin_run)
    assert page.tables["best"][1][3].startswith("Not analysed: too few events")
    problem = json.loads((thin_run / "results" / "cuts" / "010.json").read_text())["details"]["problem"]
    assert f"This pair selects nothing: {problem}" in page.text
    assert "2-2.001 keV is not analysed" in page.text


def test_every_jobs_warning_and_a_failed_fit_reach_the_report(small_run, tmp_path):
    out = copy_run(small_run, tmp_path / "out")
    records = out / "results" / "provenance"
    jobs = [path for path in records.rglob("*.json") if path.stem != "report"]
    with session_of(out) as session:
        for name, job in session.jobs.up_to(session.targets).items():
            write_record(job, {"warnings": [f"[{name}.json]"], "cost": read_record(name)["cost"]})
    path = out / "results" / "calibration.json"
    scale = json.loads(path.read_text())
    failed = {
        key: scale["peaks"][0][key] for key in ("source", "origin", "energy_kev", "corrected_energy_kev")
    }
    failed |= {"position": 0.0, "position_error": None, "sigma": 0.0, "chi2_ndf": None, "healthy": False}
    path.write_text(
        json.dumps(scale | {"rejected_peaks": [failed | {"problems": ["the fit did not converge"]}]})
    )
    rerun(out, "report")
    text = report_of(out).text
    assert [path for path in jobs if f"[{path.relative_to(records)}]" not in text] == []
    assert "the fit did not converge" in text


@pytest.mark.slow
@pytest.mark.parametrize("run", ["thin_run", "demo_run"])
def test_no_label_is_cut_off_or_covered(request, tmp_path, run):
    out = copy_run(request.getfixturevalue(run), tmp_path / "out")
    with checking_layouts() as figures:
        rerun(out, *(f"draw/{topic}" for topic in TOPICS))
    assert {kind for kind, _ in figures} == KINDS
    assert all("Simulated data" in [text.get_text() for text in figure.texts] for figure in figures.values())


@pytest.mark.slow
def test_one_pmt_no_beam_a_known_scale_one_method_and_many_bins(small_campaign, tmp_path):
    runs = {run: SPARE_RUNS[run] for run in ("neutrons", "gammas")}
    settings = SMALL_CONFIG | {
        "runs": str(write_sheet(tmp_path / "runs.tsv", runs, f"{small_campaign}/raw files/{{run}}-*.bin")),
        "channels": {"crystal": {"left": SMALL_CONFIG["channels"]["crystal"]["left"]}},
        "calibration": {"light_yield_pe_per_kev": 1.5},
        "methods": ["photon"],
        "min_events_per_class": 10,
        "energy_bins_kev": [2 + 0.05 * step for step in range(180)] + list(range(11, 52, 2)),
    }
    with checking_layouts() as figures:
        run_jobs(write_config(tmp_path / "config.yaml", settings), tmp_path, ["report"])
    page = report_of(tmp_path)
    assert sum("keV" in row[0] for row in page.tables["best"]) == 200
    assert len(figures["roc", ""].axes) == 8
    assert page.tables["flow"][-1][0] == "nr and er runs"
    assert page.tables["hits"][0][1:] == ["not used5:3", "left5:7"]
    for reason in ("With one PMT", "so no source was fitted", "The LLR is not among the methods"):
        assert reason in page.text


@pytest.mark.slow
def test_with_no_selected_event_the_report_says_so(small_campaign, tmp_path):
    changes = {"cuts": {"max_asymmetry": 1e-12}, "energy_bins_kev": [2, 40]}
    runs = {run: row for run, row in SMALL_RUNS.items() if row[0] != "untagged"}
    with checking_layouts():
        run_jobs(changed_config(small_campaign, tmp_path, changes, runs), tmp_path, ["report"])
    text = report_of(tmp_path).text
    for reason in ("0 of 1 energy bin analysed", "No energy bin has enough events", "No selected event lies"):
        assert reason in text


@pytest.mark.slow
def test_a_borrowed_model_alone_gives_a_report_of_its_runs(small_campaign, small_run, tmp_path):
    changes = {"model": str(small_run / "results" / "model.root")}
    run_jobs(
        changed_config(small_campaign, tmp_path, changes, {"search": ("untagged", "")}), tmp_path, ["report"]
    )
    text = report_of(tmp_path).text
    assert "there is no AUC" in text
    assert "applied/search.root" in text


@pytest.mark.slow
def test_check_cuts_stops_before_any_fit(small_campaign, small_run, tmp_path):
    out = copy_run(small_run, tmp_path / "out")
    for folder in ("work/bins", "work/selected", "results/figures"):
        shutil.rmtree(out / folder)
    printed = run_workflow(small_campaign / "config.yaml", out, "check_cuts").stdout
    assert f"Open {out / 'results' / 'cuts.html'}" in printed
    assert not (out / "work" / "selected").exists()
    assert sorted(path.name for path in (out / "results" / "figures").iterdir()) == TOPICS[:2]
    page = Page(out / "results" / "cuts.html")
    counts = [[row["n_nr"], row["n_er"]] for row in read_csv(out / "results" / "counts.csv")]
    assert [[cell.replace(",", "") for cell in row[1:]] for row in page.tables["counts"][1:]] == counts
    assert "cuts-LS.b-1.pdf" in page.text
    assert "AUC" not in page.text


@pytest.mark.slow
def test_snakemakes_report_has_the_figures_with_their_captions(thin_run, tmp_path):
    out = copy_run(thin_run, tmp_path / "out")
    run_workflow(thin_run / "config.yaml", out, "--report", tmp_path / "all.zip")
    with zipfile.ZipFile(tmp_path / "all.zip") as archive:
        names = {name.rpartition("/")[2] for name in archive.namelist()}
        index = archive.read("all/report.html").decode()
    assert names >= {path.name for path, _ in drawn(out)} | {"report.html"}
    assert "Cuts of a pair" in index
    assert "Gaussian on a straight background" in index
