"""What the figures show, from inputs whose answer is known."""

import base64
import io

import numpy as np
import pytest
from figures import checking_layouts
from PIL import Image
from scipy.stats import pearsonr, poisson

from naipsd.core.table import take
from naipsd.plots import calibration_figures, cut_figures, response_figures, score_figures, setup_figures
from naipsd.plots.fit_panels import pulls
from naipsd.plots.gallery import open_gallery
from naipsd.plots.listing import read_listing
from naipsd.plots.pair_events import PairEvents
from naipsd.plots.panels import Panels
from naipsd.plots.pulse_figures import MeanPulses, mean_pulses
from naipsd.plots.shown_bins import shown_bins
from naipsd.report.page import pictures
from naipsd.selection.timing import in_window
from naipsd.settings.cuts import PairCuts
from naipsd.settings.outputs import Plots
from naipsd.settings.setup import Beam, Tagger

PERIOD_NS = 747.0
WRAPPED_CUTS = PairCuts(
    min_charge=300,
    neutron_ratio=(0.4, 0.7),
    gamma_ratio=(0.7, 0.9),
    neutron_crystal_ns=(-7, 200),
    neutron_tagger_ns=(20, 45),
    gamma_crystal_ns=(720, 927),
    gamma_tagger_ns=(740, 5),
)


@pytest.fixture
def gallery(tmp_path):
    with checking_layouts(), open_gallery(tmp_path, 60, simulated=True) as opened:
        yield opened


def uniform_events(count):
    rng = np.random.default_rng(1)
    return {
        "tagger_charge": rng.uniform(100, 5000, count),
        "tagger_ratio": rng.uniform(0.3, 1, count),
        "tagger_time_ns": rng.uniform(0, PERIOD_NS, count),
        "crystal_time_ns": rng.uniform(0, PERIOD_NS, count),
    }


def boxed(axes, x, y):
    inside = [
        (box.x0 <= x) & (x < box.x1) & (box.y0 <= y) & (y < box.y1)
        for box in (patch.get_bbox() for patch in axes.patches)
    ]
    return np.any(inside, axis=0)


def test_drawn_windows_hold_the_events_that_the_cuts_keep_across_the_wrap(gallery):
    events = uniform_events(20_000)
    x = events["tagger_time_ns"]
    y = events["crystal_time_ns"]
    cuts = WRAPPED_CUTS
    kept = in_window(x, cuts.neutron_tagger_ns, PERIOD_NS) & in_window(y, cuts.neutron_crystal_ns, PERIOD_NS)
    kept |= in_window(x, cuts.gamma_tagger_ns, PERIOD_NS) & in_window(y, cuts.gamma_crystal_ns, PERIOD_NS)
    figure = cut_figures.pair_cuts("LS.b+1", events, cuts, PERIOD_NS)
    gallery.add("cuts", figure, "LS.b+1")
    _, whole, zoom, _ = figure.axes
    assert kept.sum() > 200
    np.testing.assert_array_equal(boxed(whole, x, y), kept)
    left, right = zoom.get_xlim()
    bottom, top = zoom.get_ylim()
    x = left + (x - left) % PERIOD_NS
    y = bottom + (y - bottom) % PERIOD_NS
    np.testing.assert_array_equal(boxed(zoom, x, y), kept)
    assert len(zoom.patches) == 2 and right - left < 100
    assert zoom.images[0].get_array().sum() == ((x < right) & (y < top)).sum()


@pytest.mark.parametrize("cuts", [None, WRAPPED_CUTS])
def test_a_lone_event_without_charge_can_be_drawn(gallery, cuts):
    events = uniform_events(1) | {"tagger_charge": np.zeros(1), "tagger_ratio": np.full(1, np.nan)}
    figure = cut_figures.pair_cuts("LS0", events, cuts, PERIOD_NS)
    gallery.add("cuts", figure)
    assert figure.axes[1].images[0].get_array().sum() == 1


def test_runs_on_either_side_of_the_wrap_are_drawn_side_by_side(gallery):
    knots = {"timestamp_ns": np.array([5, 7]) * 10**9, "error_ns": np.ones(2)}
    drifts = {
        "a": knots | {"offset_ns": np.array([745.0, 746])},
        "b": knots | {"offset_ns": np.array([1.0, 2])},
    }
    figure = setup_figures.phase_drift(drifts, PERIOD_NS)
    gallery.add("phase_drift", figure)
    points = np.concatenate([line.get_xydata() for line in figure.axes[0].lines if line.get_marker() == "o"])
    gap = [np.nan] * 2
    np.testing.assert_allclose(points, [[0, 745], [2, 746], gap, [2, 748], [4, 749], gap])


@pytest.mark.parametrize("count", [0, 1, 14, 40])
def test_taggers_stand_where_the_configuration_says(gallery, count):
    angles_deg = np.linspace(-90, 180, count)
    taggers = {
        f"LS{index}": Tagger(channel=index, angle_deg=angle, distance_mm=300 + index)
        for index, angle in enumerate(angles_deg)
    }
    figure = setup_figures.layout(taggers, Beam())
    gallery.add("layout", figure)
    x, y = figure.axes[0].lines[-1].get_data()
    np.testing.assert_allclose(np.degrees(np.arctan2(y, x)), angles_deg)
    np.testing.assert_allclose(np.hypot(x, y), 300 + np.arange(count))


def test_a_mean_pulse_in_wide_cells_is_still_the_density():
    times_ns = 2.0 * np.arange(-20, 900)
    fractions = np.where(times_ns >= 0, np.exp(-times_ns / 250) * 2 / 250, 0)
    cells_ns, per_us = MeanPulses("", 1, 1, times_ns, np.stack([fractions, fractions])).in_cells()
    later = cells_ns > 5
    np.testing.assert_allclose(per_us[1, later], 4 * np.exp(-cells_ns[later] / 250), rtol=0.005)


def test_failed_and_absent_fits_say_why(gallery):
    failed = {"source": "Ba-133", "energy_kev": 81.0, "healthy": False, "problems": ["it has too few counts"]}
    poor = failed | {"edges": [0, 1, 2, 3], "counts": [0, 90, 0], "curve": [30, 30, 30]}
    peaks = calibration_figures.source_peaks([failed, poor])
    gallery.add("source_peaks", peaks)
    assert "too few counts" in peaks.axes[0].texts[0].get_text()
    assert peaks.axes[2].get_title("right") == "left out"
    given = response_figures.photoelectrons({"only": {"measured": False}})
    gallery.add("photoelectron", given)
    assert "configuration" in given.axes[0].texts[0].get_text()


def test_r_is_of_all_events_though_few_are_drawn_and_a_thin_bin_says_why(gallery):
    rng = np.random.default_rng(2)
    labels = rng.integers(0, 2, 200_000)
    llr = rng.normal(size=200_000)
    scores = {"llr": llr, "lnmt": 5 - 0.1 * llr + rng.normal(0, 0.2, len(llr))}
    bins = [
        score_figures.ScoredBin("2–5 keV", "too few events", labels[:3], {}, {}, None),
        score_figures.ScoredBin("5–10 keV", "", labels, scores, {}, None),
    ]
    figure = score_figures.correlations(bins)
    gallery.add("correlation", figure)
    thin, full = figure.axes
    assert "too few events" in thin.texts[0].get_text()
    assert full.get_title("right") == f"r = −{-pearsonr(*scores.values()).statistic:.2f}"
    assert sum(len(line.get_xdata()) for line in full.lines) == 1200


def test_the_roc_of_lnmt_takes_low_scores_as_nuclear_and_a_constant_score_can_be_drawn(gallery):
    labels = np.repeat([1, 0], 30)
    scores = {"lnmt": np.arange(60.0), "llr": np.zeros(60)}
    bins = [score_figures.ScoredBin("2–5 keV", "", labels, scores, {"llr": "0.500"}, None)]
    figure = score_figures.roc_curves(list(scores), bins)
    gallery.add("roc", figure)
    curves = {line.get_label(): line.get_xydata().T for line in figure.axes[0].lines}
    assert [np.trapezoid(*curves[name][::-1]) for name in ("lnMT", "LLR")] == pytest.approx([1, 0.5])
    gallery.add("scores", score_figures.distributions("llr", bins))
    gallery.add("correlation", score_figures.correlations(bins))


def test_pulls_are_roots_of_the_likelihood_ratio():
    counts = np.array([0.0, 3, 100, 130])
    expected = np.array([2.0, 0.5, 100, 100])
    ratio = 2 * (poisson.logpmf(counts, counts) - poisson.logpmf(counts, expected))
    np.testing.assert_allclose(pulls(counts, expected), np.sqrt(ratio) * [-1, 1, 0, 1], atol=1e-6)


def test_bins_are_shown_as_asked_or_spread_over_the_analysed():
    edges = np.linspace(0, 40, 201).tolist()
    assert shown_bins(edges, [50 <= index < 150 for index in range(200)], Plots(most_bins=3)) == [50, 99, 149]
    assert shown_bins(edges, [False] * 200, Plots(most_bins=2)) == [0, 199]
    assert shown_bins([2, 5, 10, 15], [False, True, True], Plots()) == [0, 1, 2]
    assert shown_bins([2, 5, 10, 15], [True] * 3, Plots(energies_kev=[14, 5, 15])) == [1, 2]


@pytest.mark.parametrize("simulated", [True, False])
def test_saved_figures_are_marked_repeatable_and_replace_the_old(tmp_path, simulated):
    saved = []
    (tmp_path / "cuts-gone.png").touch()
    for _ in range(2):
        with open_gallery(tmp_path, 50, simulated) as gallery:
            figure = Panels("Heading").figure
            gallery.add("cuts", figure, "LS.b+1")
        saved.append({path.name: path.read_bytes() for path in tmp_path.iterdir()})
    assert saved[0] == saved[1]
    assert saved[0].keys() == {"cuts-LS.b+1.png", "cuts-LS.b+1.pdf", "figures.json"}
    assert b"/Type3" not in saved[0]["cuts-LS.b+1.pdf"]
    assert ("Simulated data" in [text.get_text() for text in figure.texts]) == simulated
    assert [entry.subject for entry in read_listing(tmp_path)] == ["LS.b+1"]


def test_a_page_shrinks_print_figures_and_names_those_that_do_not_fit(tmp_path, monkeypatch):
    with open_gallery(tmp_path, 400, simulated=False) as gallery:
        for kind, subject in (("cuts", "a"), ("cuts", "b"), ("auc", "")):
            gallery.add(kind, Panels("Heading", height_in=0.5).figure, subject)
    monkeypatch.setattr("naipsd.report.page._MAX_FIGURE_BYTES", 1)
    found = pictures([tmp_path])
    embedded = base64.b64decode(found["auc"][0].source.partition(",")[2])
    assert Image.open(io.BytesIO(embedded)).width == 2000 < Image.open(tmp_path / "auc.png").width
    assert [picture.source for picture in found["cuts"]] == ["", ""]
    assert "cuts-b.png" in found["cuts"][1].reason


def test_titles_shrink_to_fit_the_counts_of_a_long_beam_time(gallery):
    times_ns = 2.0 * np.arange(-20, 900)
    means = np.tile(np.exp(-abs(times_ns) / 250) / 125, (2, 1))
    gallery.add(
        "mean_pulses", mean_pulses([MeanPulses("12.5–15 keV", 1_234_567, 2_345_678, times_ns, means)] * 4)
    )


def test_thousands_of_runs_are_two_lines_and_none_says_why(gallery):
    knots = {"timestamp_ns": np.arange(50) * 10**10, "offset_ns": np.full(50, 240.0), "error_ns": np.ones(50)}
    figure = setup_figures.phase_drift({f"run{index}": knots for index in range(2000)}, PERIOD_NS)
    gallery.add("phase_drift", figure)
    _, points = figure.axes[0].lines
    assert np.isfinite(points.get_xdata()).sum() == 2000 and np.nanmax(points.get_xdata()) == pytest.approx(
        1999 * 490
    )
    gallery.add("phase_drift", setup_figures.phase_drift({"a": take(knots, slice(0))}, PERIOD_NS))
    assert "not measured" in gallery.entries[-1].reason


def test_a_large_pair_is_thinned_in_its_planes_and_whole_in_its_histograms():
    summary = {"pair": "LS0", "cuts": None, "details": {}, "flow": [{"events": 1_200_000}]}
    pair = PairEvents(summary, Tagger(channel=2, angle_deg=30, distance_mm=300), (2, 40))
    piece = {name: np.ones(600, bool) for name in pair.columns} | uniform_events(600)
    piece |= {
        "energy_kev": np.full(600, 5.0),
        "asymmetry": np.zeros(600),
        "pass_no_pileup": np.arange(600) < 300,
    }
    piece["label_at_any_energy"] = np.repeat([1, 0, -1], [100, 200, 300])
    events = pair.count([dict(piece), dict(piece)])
    np.testing.assert_array_equal(events["tagger_ratio"], np.tile(piece["tagger_ratio"][:300:3], 2))
    assert pair.spectra[:, 2].tolist() == [400, 200] and pair.asymmetry[5, 0] == 1200
