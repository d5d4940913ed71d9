"""Identifying the lines of random spectra, from a generator that is independent of the library."""

from dataclasses import replace

import numpy as np
import pytest
from spectrum_generator import LINES, random_spectrum

from naipsd.calibration.energy_scale.scale import Spectrum, calibrate
from naipsd.core.errors import InputError
from naipsd.settings.calibration import SOURCES, Calibration

pytestmark = pytest.mark.filterwarnings("ignore::naipsd.core.errors.DataWarning", "error::RuntimeWarning")


def spectrum_of(drawn, label=None):
    edges = np.arange(len(drawn.counts) + 1) - 0.5
    return Spectrum(label or "+".join(drawn.sources), edges, drawn.counts, drawn.story)


def is_right(scale, drawn):
    """The closest lines, those of Co-60, are 13% apart. A lone line's scale is off by the offset too."""
    offset = drawn.channel_of(0)
    for point in scale.peaks:
        if abs(point.peak.position / drawn.channel_of(point.peak.blended_kev) - 1) > 0.08:
            return False
    highest = max(point.peak.position for point in scale.peaks)
    true_kev_per_unit = 662 / (drawn.channel_of(662) - offset)
    return abs(scale.kev_per_unit / true_kev_per_unit - 1) < 0.1 + abs(offset) / highest


@pytest.mark.parametrize(
    "seeds", [range(14), pytest.param(range(1000), marks=pytest.mark.slow)], ids=["some", "all"]
)
def test_no_wrong_scale_is_given_and_clear_lines_are_found(seeds):
    wrong = []
    found = []
    for seed in seeds:
        drawn = random_spectrum(seed)
        try:
            scale = calibrate([spectrum_of(drawn)], Calibration())
        except InputError:
            scale = None
        if scale and not is_right(scale, drawn):
            wrong.append(f"{seed}: {drawn.story}")
        if drawn.clear:
            found.append(scale is not None)
    print(f"{sum(found)} of {len(found)} clear spectra found, {len(wrong)} wrong")
    assert not wrong
    assert len(found) > len(seeds) / 2
    assert len(found) - sum(found) <= max(0.05 * len(found), 1)


@pytest.mark.parametrize("source", SOURCES)
def test_each_source_gives_its_main_line(source):
    drawn = next(one for seed in range(100) if (one := random_spectrum(seed, [source])).clear)
    scale = calibrate([spectrum_of(drawn)], Calibration())
    assert is_right(scale, drawn)
    assert any(point.energy_kev == pytest.approx(next(iter(LINES[source])), abs=0.1) for point in scale.peaks)


@pytest.mark.parametrize("source", ["Am-241", "Ba-133", "Cs-137"])
def test_the_room_alone_gives_no_scale(source):
    for seed in range(2):
        with pytest.raises(InputError):
            calibrate([spectrum_of(random_spectrum(seed, []), source)], Calibration())


@pytest.fixture(scope="module")
def lone_peak():
    """One peak on a falling continuum, cut so closely that it could be either source's."""
    channels = np.arange(300, 1000)
    expected = 40 * np.exp(-channels / 400) + 60 * np.exp(-(((channels - 700) / 36) ** 2) / 2)
    counts = np.concatenate([np.zeros(300), np.random.default_rng(1).poisson(expected)])
    return Spectrum("Am-241+Cs-137", np.arange(1001) - 0.5, counts, "lone")


def test_two_equal_scales_are_refused_by_name(lone_peak):
    with pytest.raises(InputError, match=r"about equally.*rough_kev_per_unit") as refusal:
        calibrate([lone_peak], Calibration())
    assert "59.54 keV line of Am-241" in str(refusal.value)
    assert "661.7 keV line of Cs-137" in str(refusal.value)


@pytest.mark.parametrize(
    ("rough", "source"),
    [
        ({"rough_kev_per_unit": 0.8}, "Cs-137"),
        ({"rough_kev_per_unit": 0.1, "anchor_kev": 59.5}, "Am-241"),
        ({"rough_peak": {"energy_kev": 662, "position": 660}}, "Cs-137"),
        ({"rough_peak": {"energy_kev": 60, "position": 720}}, "Am-241"),
    ],
)
def test_a_rough_scale_settles_them(lone_peak, rough, source):
    (point,) = calibrate([lone_peak], Calibration(**rough)).peaks
    assert (point.source, point.peak.position) == (source, pytest.approx(700, abs=4))


def test_a_clear_spectrum_settles_them(lone_peak):
    drawn = next(one for seed in range(100) if (one := random_spectrum(seed, ["Na-22"])).clear)
    clear = spectrum_of(drawn)
    clear = replace(clear, edges=clear.edges * 700 / drawn.channel_of(662))
    scale = calibrate([lone_peak, clear], Calibration())
    assert [point.source for point in scale.peaks if point.spectrum.origin == "lone"] == ["Cs-137"]
