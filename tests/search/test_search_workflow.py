"""From raw files to rates and drawn events."""

import re

import numpy as np
import pytest
import uproot
import yaml
from typer.testing import CliRunner
from workflows import (
    CHECKOUT,
    SMALL_CONFIG,
    job_warnings,
    read_csv,
    read_events,
    run_jobs,
    simulated_waveforms,
    write_config,
)
from writers import make_hits, write_root_tree

import naipsd
from naipsd.cli.main import app
from naipsd.report.applied_run import AppliedRun
from naipsd.settings.load import merged
from naipsd.storage.hitfile import HitFile

MS = 1_000_000


def analyse(folder, model, files, changes=None, rules=("rates",), live_time_s=""):
    """`files` are the times of each file's events, which are all recoils of 10 to 45 keV."""
    waveforms = simulated_waveforms(sum(map(len, files)) + 10)
    for number, times_ns in enumerate(files):
        in_file, waveforms = np.split(waveforms, [len(times_ns)])
        hits = make_hits(
            list(in_file.reshape(-1, in_file.shape[2])),
            channel=np.tile([0, 1], len(in_file)),
            timestamp_ns=np.repeat(times_ns, 2),
        )
        write_root_tree(folder / f"search-{number}.root", hits)
    (folder / "runs.tsv").write_text(
        f"run,kind,files,live_time_s\nsearch,untagged,search-*.root,{live_time_s}\n"
    )
    tree = {"format": "root", "tree": "Events", "waveforms": ["CH0", "CH1"], "timestamp": "Timestamp"}
    config = {
        "digitiser": SMALL_CONFIG["digitiser"] | tree,
        "channels": {"crystal": {"left": {"channel": 0}, "right": {"channel": 1}}},
        "model": str(model),
        "simulated": True,
        "search": {"mass_kg": 2.0},
    }
    run_jobs(write_config(folder / "config.yaml", merged(config, changes or {})), folder, rules)
    return [row for row in read_csv(folder / "results" / "rates.csv") if row["selection"] == "scintillation"]


@pytest.fixture
def model(small_run):
    return small_run / "results" / "model.root"


def test_rates_allow_for_a_pause_the_traces_and_the_hold_off(model, tmp_path):
    files = [start + 10 * MS * np.arange(150) for start in (2**50, 2**50 + 60_000 * MS)]
    rows = analyse(tmp_path, model, files, {"search": {"hold_off_ms": 4, "hold_off_above_kev": 30}})
    events = read_events(tmp_path / "results" / "applied" / "search.root")
    large = np.count_nonzero(events["energy_kev"] >= 30)
    live_s = 2 * 1.49 * 300 / 296 - large * 4e-3 - (300 - large) * 1300e-9
    for row in rows:
        low, high, efficiency = (float(row[name]) for name in ("e_low_kev", "e_high_kev", "efficiency"))
        counted = np.count_nonzero(
            events["selected"] & (events["energy_kev"] >= low) & (events["energy_kev"] < high)
        )
        assert (int(row["events"]), float(row["live_time_s"])) == (counted, pytest.approx(live_s, abs=5e-5))
        assert float(row["rate_dru"]) == pytest.approx(
            counted / (2 * live_s / 86400 * (high - low) * efficiency), rel=1e-4
        )
    assert job_warnings(tmp_path, "tally/search") == job_warnings(tmp_path, "check_runs") == []


def test_the_sheets_live_time_is_used_less_the_hold_off_and_silences_the_pause(model, tmp_path):
    times_ns = 10 * MS * np.arange(300) + 9000 * MS * (np.arange(300) >= 150)
    hold_off = {"search": {"hold_off_ms": 4, "hold_off_above_kev": 30}}
    rows = analyse(tmp_path, model, [times_ns], hold_off, live_time_s=3)
    large = np.count_nonzero(
        read_events(tmp_path / "results" / "applied" / "search.root")["energy_kev"] >= 30
    )
    assert float(rows[0]["live_time_s"]) == pytest.approx(3 - large * (4e-3 - 1300e-9), abs=1e-6)
    assert job_warnings(tmp_path, "tally/search") == job_warnings(tmp_path, "check_runs") == []
    with pytest.raises(naipsd.InputError, match="hold_off_ms alone takes"):
        analyse(tmp_path, model, [times_ns], hold_off, live_time_s=0.05)


@pytest.mark.parametrize(("live_time_s", "words"), [(3.5, "span only 2.99 s"), (0.05, "over twice")])
def test_a_live_time_that_the_timestamps_rule_out_is_warned_of(model, tmp_path, live_time_s, words):
    rows = analyse(tmp_path, model, [10 * MS * np.arange(300)], live_time_s=live_time_s)
    assert float(rows[0]["live_time_s"]) == live_time_s
    assert words in job_warnings(tmp_path, "tally/search")[0]


def test_trigger_losses_raise_the_rates_and_a_run_without_timestamps_has_the_sheets_live_time(
    model, tmp_path
):
    files = [MS * np.arange(200)]
    changes = {"digitiser": {"timestamp": None}}
    plain = analyse(tmp_path, model, files, changes, live_time_s=50)
    (tmp_path / "trigger.csv").write_text("energy_kev,efficiency\n4,0.2\n12,0.8\n")
    changes["search"] = {"trigger_efficiency": "trigger.csv"}
    lossy = analyse(tmp_path, model, files, changes, ["rates", "draw/search"], live_time_s=50)
    for before, after, trigger in zip(plain, lossy, (0.5, 0.8, 0.8), strict=True):
        for column in ("rate_dru", "rate_error_dru", "counting_error_dru"):
            assert float(after[column]) == pytest.approx(float(before[column]) / trigger)
    (tmp_path / "trigger.csv").write_text("energy_kev,efficiency\n5,0.2\n12,0.8\n")
    with pytest.raises(naipsd.InputError, match=r"trigger\.csv: covers 5 to 12 keV"):
        analyse(tmp_path, model, files, changes, live_time_s=50)


def test_held_off_events_are_not_counted_and_a_pause_inside_a_file_is_warned_of(model, tmp_path):
    pairs_ns = (10 * MS * np.arange(150)[:, None] + [0, MS]).ravel()
    rows = analyse(
        tmp_path,
        model,
        [pairs_ns + 9000 * MS * (pairs_ns > 705 * MS)],
        {"search": {"hold_off_ms": 2, "hold_off_above_kev": 0}},
    )
    selected = read_events(tmp_path / "results" / "applied" / "search.root")["selected"]
    assert sum(int(row["events"]) for row in rows) == selected[::2].sum()
    assert re.match("run search: long waits.*live_time_s", job_warnings(tmp_path, "check_runs")[0])


def test_made_up_timestamps_give_no_rate(model, tmp_path):
    rows = analyse(tmp_path, model, [MS * np.arange(200)], {"digitiser": {"timestamp": None}}, ["report"])
    assert {(row["live_time_s"], row["rate_dru"]) for row in rows} == {("nan", "nan")}
    assert "no timestamps" in job_warnings(tmp_path, "rates")[0]
    assert "The files have no timestamps" in (tmp_path / "results" / "report.html").read_text()


def test_a_model_is_not_applied_on_another_energy_scale(model, tmp_path):
    with pytest.raises(naipsd.InputError, match=r"anchor_kev: is 59.5, .* anchored at 662"):
        analyse(tmp_path, model, [MS * np.arange(20)], {"calibration": {"anchor_kev": 59.5}})


def test_a_model_of_the_first_release_runs_with_a_warning_and_gives_no_rates(tmp_path):
    released = CHECKOUT / "tests" / "released" / "version-1"
    hits = naipsd.read_hits(released / "hits.root")
    with pytest.warns(naipsd.DataWarning, match="no noise filter"):
        assert "noise_score" not in naipsd.load_model(released / "model.root").score(
            hits.samples.reshape(8, 2, -1)
        )
    assert analyse(tmp_path, released / "model.root", [MS * np.arange(200)], rules=["report"]) == []
    assert any("no noise filter" in text for text in job_warnings(tmp_path, "apply/search"))


def test_the_efficiencies_are_those_of_the_cut_flow_and_the_same_in_root(small_run):
    rows, results = read_csv(small_run / "results" / "efficiency.csv"), small_run / "results"
    counts = read_csv(results / "counts.csv")
    for recoil, column in (("nuclear", "n_nr"), ("electron", "n_er")):
        of_filter, of_all = (
            [row for row in rows if (row["selection"], row["recoil"]) == (name, recoil)]
            for name in ("filter", "scintillation")
        )
        assert [row["events"] for row in of_filter] == [row[column] for row in counts]
        assert [row["passed"] for row in of_filter] == [row["passed"] for row in of_all]
        tagged, uncut = (sum(int(row["events"]) for row in group) for group in (of_all, of_filter))
        assert 0.9 * tagged < uncut < tagged
        with uproot.open(results / "efficiency.root") as file:
            assert file[f"scintillation_{recoil}"].member("fY").tolist() == [
                float(row["efficiency"]) for row in of_all
            ]


def show(out, *options):
    return CliRunner().invoke(app, ["show", str(out), *map(str, options)], catch_exceptions=False).output


def test_show_draws_the_matching_events_to_png_and_pdf(small_run, tmp_path):
    events = read_events(small_run / "results" / "applied" / "search.root")
    where = ("--run", "search", "--where", "selected and energy_kev < 10")
    said = show(small_run, *where, "--most", 1, "-o", tmp_path / "one.png")
    assert f"1 of the {np.count_nonzero(events['selected'] & (events['energy_kev'] < 10))} events" in said
    assert (tmp_path / "one.png").read_bytes().startswith(b"\x89PNG")
    show(small_run, "--highest", "noise_score", "--most", 5, "-o", tmp_path / "five.pdf")
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "five.pdf").read_bytes())) == 2


def test_a_drawn_event_has_its_own_traces_and_only_its_blocks_are_read(model, tmp_path, monkeypatch):
    monkeypatch.setattr("naipsd.storage.hitfile._BLOCK_BYTES", 40_000)
    analyse(tmp_path, model, [MS * np.arange(300)])
    read, blocks = HitFile.read, []
    monkeypatch.setattr(HitFile, "read", lambda file, block: blocks.append(block) or read(file, block))
    shown = AppliedRun(tmp_path / "results" / "applied" / "search.root", tmp_path).events([217, 40])
    assert len(blocks) == 3  # of 40; the hits of one event straddle two
    for event, recorded in zip(shown, simulated_waveforms(310)[[217, 40]], strict=True):
        for (_, height), samples in zip(event.traces.values(), recorded, strict=True):
            assert np.ptp(height + samples) < 1e-6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--run", "007"], "no untagged run '007'; choose among search"),
        (["--where", "energy_kev > 1e9"], "no event of run search matches"),
        (["--lowest", "foton"], "did you mean 'photon'"),
        (["-o", "events.svg"], "must end in .pdf or .png"),
        (["--most", "100"], "write a PDF"),
    ],
)
def test_show_names_what_is_wrong(small_run, tmp_path, options, words):
    with pytest.raises(naipsd.InputError, match=words):
        show(small_run, "-o", tmp_path / "events.png", *options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_independent_search_run(data, tmp_path):
    """Then again with its blank run."""
    folder, truth = (
        data / "search",
        [row for row in read_csv(data / "search" / "truth.csv") if row["run"] == "search"],
    )
    settings = yaml.safe_load((folder / "config.yaml").read_text()) | {
        "methods": ["photon"],
        "search": {"mass_kg": 1},
    }
    config, sheet = write_config(tmp_path / "config.yaml", settings), (folder / "runs.tsv").read_text()
    true_ns, true_kev = (
        np.array([float(row[name]) for row in truth]) for name in ("timestamp_ns", "energy_kev")
    )
    kinds, recoils, noises = (
        np.array([row["kind"] for row in truth]),
        ("elastic", "gamma"),
        ("cherenkov", "bell", "afterglow"),
    )

    def selected(sheet):
        (tmp_path / "runs.tsv").write_text(sheet.replace("raw/", f"{folder}/raw/"))
        events = read_events(
            run_jobs(config, tmp_path, ["rates", "nuclear_fraction"]) / "results" / "applied" / "search.root"
        )
        kind, energy_kev = (
            kinds[np.abs(events["timestamp_ns"][:, None] - true_ns).argmin(axis=1)],
            events["energy_kev"],
        )
        return (
            {
                name: events["selected"][(kind == name) & (energy_kev >= low) & (energy_kev < high)]
                for name in recoils + noises
            }
            for low, high in ((1, 2), (2, 10))
        )

    low, high = selected(sheet)
    assert job_warnings(tmp_path, "check_runs") == []
    assert min(high[name].mean() for name in recoils) >= 0.93
    assert max(high[name].mean() for name in noises) <= 0.02
    assert min(low[name].mean() for name in recoils) >= 0.80
    assert np.mean([low[name].mean() for name in noises]) <= 0.08
    rates, fits = (
        [row for row in read_csv(tmp_path / "results" / name) if float(row["e_low_kev"]) >= 2]
        for name in ("rates.csv", "nuclear_fraction.csv")
    )
    per_day = sum(
        float(row["rate_dru"]) * (float(row["e_high_kev"]) - float(row["e_low_kev"]))
        for row in rates
        if row["selection"] == "scintillation"
    )
    assert per_day == pytest.approx(
        np.count_nonzero(np.isin(kinds, recoils) & (true_kev >= 2) & (true_kev < 10)) * 720, rel=0.06
    )
    error = np.linalg.norm([float(row["nuclear_high"]) - float(row["nuclear_events"]) for row in fits])
    assert sum(float(row["nuclear_events"]) for row in fits) == pytest.approx(
        high["elastic"].sum(), abs=3 * error
    )

    taught, _ = selected(sheet + "blank\tnoise\t\traw/blank.bin\n")
    assert taught["bell"].sum() < low["bell"].sum()
    assert not (taught["afterglow"] & ~low["afterglow"]).any()
