"""Scoring untagged runs, through the workflow and through Python."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from workflows import (
    SMALL_CONFIG,
    assert_same_events,
    changed_config,
    job_warnings,
    read_csv,
    read_events,
    run_jobs,
    simulated_waveforms,
    write_config,
)
from writers import make_hits, write_pixie, write_root_tree, write_v1730

import naipsd
from naipsd.settings.load import merged
from naipsd.storage.modelfile import write_model

METHODS = ["lnmt", "llr", "lc", "photon", "svm", "bdt"]
APPLIED = "results/applied/search.root"


@pytest.fixture(scope="module")
def model_path(small_run, tmp_path_factory):
    """Far from the data that trained it."""
    return shutil.copy(
        small_run / "results" / "model.root", tmp_path_factory.mktemp("model") / "a model.root"
    )


def apply_to(folder, model_path, waveforms, format_="root", changes=None):
    board = 0 if format_ == "root" else 5
    hits = make_hits(
        list(waveforms.reshape(-1, waveforms.shape[2])),
        board=board,
        channel=np.tile([0, 1], len(waveforms)),
        timestamp_ns=np.repeat(2**40 // 40 * 40 + 40_000 * np.arange(len(waveforms)), 2),
    )
    folder.mkdir(exist_ok=True)
    {"pixie16": write_pixie, "v1730-raw": write_v1730, "root": write_root_tree}[format_](
        folder / "search.dat", hits
    )
    (folder / "runs.tsv").write_text("run,kind,files\nsearch,untagged,search.dat\n")
    digitiser = SMALL_CONFIG["digitiser"] | {"format": format_}
    if format_ == "root":
        digitiser |= {"tree": "Events", "waveforms": ["CH0", "CH1"], "timestamp": "Timestamp"}
    crystal = {name: {"board": board, "channel": channel} for channel, name in enumerate(("left", "right"))}
    config = {
        "digitiser": digitiser,
        "channels": {"crystal": crystal},
        "model": str(model_path),
        "simulated": True,
    }
    return run_jobs(write_config(folder / "config.yaml", merged(config, changes or {})), folder, ["apply"])


def test_every_event_is_there_in_time_order_and_scored_well(small_campaign, small_run):
    events, truth = read_events(small_run / APPLIED), read_csv(small_campaign / "search.truth.csv")
    true_ns = np.array([int(row["timestamp_ns"]) for row in truth])
    assert (np.diff(events["timestamp_ns"]) > 0).all()
    nearest = np.abs(events["timestamp_ns"][:, None] - true_ns).argmin(axis=1)
    assert len(set(nearest)) == len(truth)
    np.testing.assert_array_equal(
        events["in_range"], (events["energy_kev"] >= 4) & (events["energy_kev"] < 40)
    )
    assert not events["in_range"].all()
    labels = np.array([int(row["label"]) for row in truth])[nearest]
    bright = events["selected"] & (events["energy_kev"] > 24) & (labels >= 0)
    for method in METHODS:
        assert np.isfinite(events[method]).all()
        assert roc_auc_score(labels[bright], events[method][bright] * (-1 if method == "lnmt" else 1)) > 0.8
        assert not events[f"pass_{method}_90"][~events["in_range"]].any()
    recoils = events["selected"] & (labels == 1)
    for percent in (50, 90):
        assert events[f"pass_photon_{percent}"][recoils].mean() == pytest.approx(percent / 100, abs=0.12)


def test_the_stored_model_gives_the_training_events_their_own_scores(
    small_campaign, small_run, model_path, tmp_path
):
    config = changed_config(small_campaign, tmp_path, {"model": str(model_path)}, {"007": ("untagged", "")})
    applied = read_events(run_jobs(config, tmp_path, ["apply"]) / "results" / "applied" / "007.root")
    for name in ("4-12", "12-24", "24-40"):
        folder = small_run / "work" / "bins" / name
        with np.load(folder / "pulses.npz") as gathered:
            in_run = gathered["events/run"] == "007"
            rows = np.searchsorted(applied["timestamp_ns"], gathered["events/timestamp_ns"][in_run])
            np.testing.assert_array_equal(
                applied["timestamp_ns"][rows], gathered["events/timestamp_ns"][in_run]
            )
            np.testing.assert_allclose(applied["energy_kev"][rows], gathered["energy_kev"][in_run], rtol=1e-6)
        np.testing.assert_array_equal(applied["selected"][rows], applied["scintillation"][rows])
        assert applied["scintillation"][rows].mean() > 0.9
        for method in ("lnmt", "llr"):
            with np.load(folder / f"{method}.npz") as trained:
                np.testing.assert_allclose(
                    applied[method][rows], trained["label/in_sample"][in_run], atol=1e-9
                )


def test_a_named_model_needs_no_training_data(small_campaign, small_run, model_path, tmp_path):
    config = changed_config(
        small_campaign, tmp_path, {"model": str(model_path)}, {"search": ("untagged", "")}
    )
    assert_same_events(small_run / APPLIED, run_jobs(config, tmp_path, ["apply"]) / APPLIED)
    assert job_warnings(tmp_path, "apply/search") == []


def test_three_formats_and_python_give_the_same_scores(model_path, tmp_path):
    waveforms = simulated_waveforms()
    pixie, v1730, tree = (
        apply_to(tmp_path / name, model_path, waveforms, name) / APPLIED
        for name in ("pixie16", "v1730-raw", "root")
    )
    assert_same_events(pixie, v1730)
    assert_same_events(pixie, tree)
    hits = naipsd.read_hits(tmp_path / "v1730-raw" / "search.dat", format="v1730-raw")
    scored = naipsd.load_model(model_path).score(hits.samples.reshape(waveforms.shape))
    for name, column in read_events(pixie).items():
        if name != "timestamp_ns":
            np.testing.assert_allclose(scored[name], column, atol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    ("crystal", "changes", "words"),
    [
        ({}, {"digitiser": {"sample_ns": 4}}, "trained on samples of 2 ns, and these are 4 ns"),
        ({"trace_ns": 700}, {}, "needs a window of"),
        ({}, {"calibration": {"light_yield_pe_per_kev": 15}}, "trained at a light yield of"),
        ({"photoelectron_height_adc": [140, 105]}, {}, "a photoelectron of left has a charge of"),
        ({}, {"digitiser": {"polarity": "positive"}}, "polarity"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(model_path, tmp_path, crystal, changes, words):
    with pytest.raises(naipsd.InputError, match=words):
        apply_to(tmp_path, model_path, simulated_waveforms(**crystal), changes=changes)


@pytest.mark.parametrize(
    ("crystal", "changes", "words"),
    [
        (
            {"light_yield_pe_per_kev": 4.0},
            {"calibration": {"light_yield_pe_per_kev": 4}},
            "will not keep their acceptance",
        ),
        (
            {"photoelectron_height_adc": [70, 126]},
            {"calibration": {"follow_gain": False}},
            "a photoelectron of right",
        ),
        ({"noise_adc": 7}, {}, "has a noise of"),
        ({}, {"simulated": False}, "trained on simulated data"),
    ],
)
def test_a_model_that_fits_badly_is_warned_of(model_path, tmp_path, crystal, changes, words):
    out = apply_to(tmp_path, model_path, simulated_waveforms(**crystal), changes=changes)
    assert words in " ".join(job_warnings(out, "monitor/search") + job_warnings(out, "apply/search"))


def test_an_untagged_run_at_another_gain_keeps_its_energies(model_path, tmp_path):
    energies_kev = [
        read_events(
            apply_to(
                tmp_path / str(heights), model_path, simulated_waveforms(photoelectron_height_adc=heights)
            )
            / APPLIED
        )["energy_kev"]
        for heights in ([70, 105], [84, 126])
    ]
    assert energies_kev[1].mean() == pytest.approx(energies_kev[0].mean(), rel=0.03)


def test_one_event_at_a_time_scores_as_all_at_once(model_path):
    model, waveforms = naipsd.load_model(model_path), simulated_waveforms(12)
    together = model.score(waveforms)
    for event, waveform in enumerate(waveforms):
        alone = model.score([waveform.tolist()])
        assert {name: column[0] for name, column in alone.items()} == pytest.approx(
            {name: column[event] for name, column in together.items()}
        )
    assert all(len(column) == 0 for column in model.score(waveforms[:0]).values())
    assert "bdt" not in model.score(waveforms, methods=["lc"])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda waveforms: waveforms[:, 0], r"shape \(events, 2, samples\) for left and right"),
        (lambda waveforms: waveforms[:, :, :300], "needs a window"),
        (lambda waveforms: 20_000.0 - waveforms, "expects negative pulses"),
        (lambda waveforms: np.where(np.arange(30)[:, None, None] == 7, np.nan, waveforms[:30]), "event 7"),
        (lambda waveforms: [[[1, 2], [1]]], "unequal lengths"),
    ],
)
def test_wrong_arrays_are_named(model_path, spoil, words):
    with pytest.raises(naipsd.InputError, match=words):
        naipsd.load_model(model_path).score(spoil(simulated_waveforms(40)))


def test_other_files_are_not_taken_for_a_model(model_path, small_run, tmp_path):
    model = naipsd.load_model(model_path)
    write_model(tmp_path / "later.root", replace(model, provenance=model.provenance | {"format_version": 99}))
    (tmp_path / "cut.root").write_bytes(model_path.read_bytes()[:40_000])
    for path, words in {
        tmp_path / "later.root": "format version 99",
        tmp_path / "cut.root": "cut.root",
        tmp_path / "none.root": "no such file",
        small_run / "results" / "scores.root": "this is a scores file",
        small_run / "results" / "auc.csv": "not a readable ROOT file",
    }.items():
        with pytest.raises(naipsd.InputError, match=words):
            naipsd.load_model(path)


def test_hits_read_the_same_from_raw_and_hit_files(small_campaign, small_run):
    raw = naipsd.read_hits(small_campaign / "raw files" / "am-*.bin")
    stored = naipsd.read_hits(small_run / "results" / "hits" / "am" / "part0.root")
    assert len(raw) > 2000
    np.testing.assert_array_equal(raw.samples, stored.samples)
    np.testing.assert_array_equal(raw.timestamp_ns, stored.timestamp_ns)
    with pytest.raises(naipsd.InputError, match="did you mean 'format'"):
        naipsd.read_hits("any.bin", fromat="pixie16")
