import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import ExtendedBinnedNLL
from scipy.stats import norm

from naipsd.calibration.energy_scale.lines import convert_anchor, relative_light, source_lines
from naipsd.calibration.energy_scale.peaks import identify_peaks
from naipsd.calibration.energy_scale.scale import Spectrum, calibrate, spectrum_of_charges
from naipsd.calibration.energy_scale.spectrum import running_time_s
from naipsd.core.errors import DataWarning, InputError
from naipsd.settings.calibration import SOURCES, Calibration, canonical_source
from naipsd.simulation.spectra import source_light_kev

USUAL = ("Am-241", "Ba-133", "Cs-137")
pytestmark = pytest.mark.filterwarnings("error::naipsd.core.errors.DataWarning")


def charges(source, events=3000, pe_per_kev=2.0):
    rng = np.random.default_rng(5)
    mean = source_light_kev(source, events, rng) * pe_per_kev
    return rng.normal(mean, np.sqrt(1.1 * mean + (0.025 * mean) ** 2))


def spectrum(source, **options):
    return spectrum_of_charges(source, charges(source, **options), f"run {source}")


@pytest.mark.parametrize("text", ["Cs137", "137Cs", " cs-137", "CS_137", "¹³⁷Cs", "Cs–137", "Cesium 137"])
def test_source_spellings(text):
    assert canonical_source(text) == "Cs-137"


@pytest.mark.parametrize(
    "text", ["Cs137+133Ba", "ba-133, CS-137", "Ba-133 and Cs-137", "Cs-137; Ba-133; Cs-137"]
)
def test_spellings_of_several_sources(text):
    assert canonical_source(text) == "Ba-133+Cs-137"


def test_unknown_sources_and_two_known_scales_are_refused():
    with pytest.raises(ValueError, match=r"Am-241, Ba-133, .*Cs-137"):
        canonical_source("Cs-134")
    with pytest.raises(ValueError, match="only one"):
        Calibration(light_yield_pe_per_kev=2, kev_per_adc=0.1)


def test_running_time_leaves_out_pauses():
    times_ns = np.random.default_rng(1).uniform(0, 50e9, 2000)
    times_ns[times_ns > 20e9] += 600e9
    assert running_time_s(times_ns) == pytest.approx(50, rel=0.005)
    assert running_time_s(times_ns[:1]) is None


def test_resources():
    for source in SOURCES:
        assert set(source_lines(source).peaks_kev) <= set(source_lines(source).energies_kev)
    assert relative_light(np.array([59.5, 81, 356, 662])) == pytest.approx([1.15, 1.13, 1.019, 1], abs=1e-3)


@pytest.mark.parametrize(("events", "pe_per_kev"), [(1200, 1.0), (1200, 15.0), (300_000, 1.8)])
def test_scale_from_all_sources(events, pe_per_kev):
    scale = calibrate([spectrum(name, events=events, pe_per_kev=pe_per_kev) for name in USUAL], Calibration())
    assert scale.kev_per_unit * pe_per_kev == pytest.approx(1, abs=0.02)
    assert 0.005 < scale.kev_per_unit_error / scale.kev_per_unit < 0.03
    record = json.loads(json.dumps(scale.to_dict(), allow_nan=False))
    assert [round(peak["energy_kev"]) for peak in record["peaks"]] == [60, 31, 81, 356, 662]


@pytest.mark.parametrize("sources", [["Am-241"], ["Cs-137"], ["Cs-137", "Cs-137"]])
def test_one_line_gives_a_scale_with_a_warning(sources):
    with pytest.warns(DataWarning, match="alone"):
        scale = calibrate([spectrum(source) for source in sources], Calibration())
    assert scale.kev_per_unit == pytest.approx(0.5, rel=0.02)
    assert scale.kev_per_unit_error > 0.02 * scale.kev_per_unit


def test_non_proportionality_can_be_left_in():
    with pytest.warns(DataWarning, match="alone"):
        scale = calibrate([spectrum("Am-241")], Calibration(non_proportionality=False))
    assert scale.kev_per_unit == pytest.approx(0.5 / 1.15, rel=0.01)


def test_a_measured_anchor_reads_its_true_energy_whatever_the_light_curve():
    # This crystal gives 5% less light at 59.5 keV than the table says.
    spectra = [spectrum("Am-241", pe_per_kev=1.9, events=30_000), spectrum("Cs-137")]
    for corrected in (True, False):
        with warnings.catch_warnings(action="ignore"):
            scale = calibrate(spectra, Calibration(anchor_kev=59.5, non_proportionality=corrected))
        assert scale.kev_per_unit * scale.peaks[0].peak.position == pytest.approx(59.54, abs=0.05)
        assert (scale.to_dict()["anchor_kev"], scale.anchor_measured) == (59.5, True)


def test_an_anchor_without_a_peak_rests_on_the_light_curve():
    spectra = [spectrum("Ba-133"), spectrum("Cs-137")]
    usual, low = (calibrate(spectra, Calibration(anchor_kev=anchor)) for anchor in (662, 59.5))
    assert usual.kev_per_unit == usual.line.gradient == pytest.approx(1.15 * low.kev_per_unit, rel=1e-3)
    assert not low.anchor_measured
    assert convert_anchor(np.array([66.3, 0]), 662, 59.5) == pytest.approx([57.6, 0], abs=0.1)
    assert convert_anchor(57.6, 57.6, 662) == pytest.approx(66.3, abs=0.1)


@pytest.mark.parametrize("unit", [1e-12, 1e6])
def test_the_unit_does_not_matter(unit):
    plain = spectrum("Ba-133")
    scaled = calibrate([replace(plain, edges=plain.edges * unit)], Calibration())
    assert scaled.kev_per_unit * unit == pytest.approx(
        calibrate([plain], Calibration()).kev_per_unit, rel=1e-3
    )


def test_an_offset_leaves_the_gradient_and_is_reported():
    shifted = [replace(one, edges=one.edges - 16) for one in map(spectrum, ["Am-241", "Cs-137"])]
    with pytest.warns(DataWarning, match="intercept of [78]"):
        assert calibrate(shifted, Calibration()).kev_per_unit == pytest.approx(0.5, rel=0.01)


def test_barium_is_known_by_its_low_lines_when_356_kev_is_off_scale():
    values = charges("Ba-133")
    with pytest.warns(DataWarning, match="356 keV peak of Ba-133 was not found"):
        scale = calibrate([spectrum_of_charges("Ba-133", values[values < 400], "ba")], Calibration())
    assert scale.kev_per_unit == pytest.approx(0.5, rel=0.04)


def test_a_drifted_peak_is_left_out_with_a_warning():
    values = charges("Cs-137", events=100_000)
    values[::2] *= 1.12
    with pytest.warns(DataWarning, match="661.7 keV peak of Cs-137"):
        scale = calibrate([spectrum("Ba-133"), spectrum_of_charges("Cs-137", values, "cs")], Calibration())
    assert {peak["source"] for peak in scale.to_dict()["peaks"]} == {"Ba-133"}
    assert not scale.to_dict()["healthy"]


@pytest.mark.parametrize("pair", [("Am-241", "Cs-137"), ("Ba-133", "Cs-137"), ("Am-241", "Ba-133")])
def test_swapped_labels_stop(pair):
    swapped = [replace(spectrum(real), source=label) for real, label in (pair, pair[::-1])]
    with pytest.raises(InputError, match="contradict"):
        calibrate(swapped, Calibration())


@pytest.mark.parametrize("kind", ["uniform", "exponential"])
def test_a_spectrum_without_peaks_stops(kind):
    values = 500 * getattr(np.random.default_rng(1), kind)(size=50_000)
    with pytest.raises(InputError, match=r"no source peak.*flat"):
        calibrate([spectrum_of_charges("Cs-137", values, "flat")], Calibration())


def test_the_peak_fit_agrees_with_minuit():
    edges = np.arange(401.0)
    expected = 4000 * np.diff(norm.cdf(edges, 250, 12)) + 60 - 0.1 * edges[:-1]
    (peak,) = identify_peaks(
        Spectrum("Cs-137", edges, np.random.default_rng(2).poisson(expected), "")
    ).values()

    def below(x, area, mean, sigma, level, slope):
        return area * norm.cdf(x, mean, sigma) + level * x + slope * (x - 250) ** 2 / 2

    minuit = Minuit(
        ExtendedBinnedNLL(peak.fit.counts, peak.fit.edges, below), 4000, 250, 12, 35, -0.1
    ).migrad()
    minuit.hesse()
    assert [peak.position, peak.sigma] == pytest.approx(minuit.values[1:3], abs=0.02)
    assert peak.position_error == pytest.approx(minuit.errors[1] * max(peak.fit.chi2_ndf, 1) ** 0.5, rel=0.05)


def clipped_spectrum(source, limit_kev):
    """Of an ADC that pulses of about this energy fill. Above it a charge grows only as its logarithm."""
    values = charges(source, events=1200, pe_per_kev=10)
    height = values * np.random.default_rng(6).normal(1, 0.06, len(values)) / (10 * limit_kev)
    over = np.maximum(height, 1)
    return spectrum_of_charges(source, values * (1 + np.log(over)) / over, f"run {source}", height > 1)


@pytest.mark.parametrize("limit_kev", [640, 550, 400, 330, 250, 150])
def test_a_saturated_peak_is_left_out_and_the_others_give_the_scale(limit_kev):
    with pytest.warns(DataWarning, match="saturate the ADC"):
        scale = calibrate([clipped_spectrum(name, limit_kev) for name in USUAL], Calibration())
    assert scale.kev_per_unit * 10 == pytest.approx(1, abs=0.03)
    assert all(peak.energy_kev < limit_kev for peak in scale.peaks)


def test_backscatter_does_not_stand_in_for_a_saturated_peak():
    with pytest.raises(InputError, match="saturate the ADC"):
        calibrate([clipped_spectrum("Cs-137", 500)], Calibration())
