import awkward as ak
import numpy as np
import pytest
import uproot

from naipsd.pulses.features import tagger_features
from naipsd.pulses.response import Readout
from naipsd.selection.bands import TimeOfFlightTags, find_bands
from naipsd.settings.pulses import Integration


@pytest.mark.parametrize("events", [None, 1000])
def test_recorded_cf252_has_two_bands(data, events):
    fast, total = np.loadtxt(data / "organic" / "cf252_charges.csv", delimiter=",", skiprows=1)[:events].T
    bands = find_bands(total, fast / np.maximum(total, 1))
    assert bands.count == 2
    assert bands.neutron_ratio[0] < 0.55 and bands.gamma_ratio[1] > 0.87
    assert 0.68 < bands.neutron_ratio[1] == bands.gamma_ratio[0] < 0.73
    assert 600 < bands.min_charge < 6000


def test_recorded_gamma_rays_have_one_band(data):
    with uproot.open(data / "organic" / "EJ309Waveforms_Cs137_1300V.adaq.root") as file:
        raw = ak.to_numpy(file["WaveformTree/WaveformCh0"].array())
    where = raw.ravel(), np.arange(len(raw)) * raw.shape[1], np.full(len(raw), raw.shape[1])
    found = tagger_features(*where, Readout(-1, 180.0, 36, 4095), 4.0, Integration())
    assert find_bands(found.charge_adc, found.fast_charge_adc / found.charge_adc).count == 1


@pytest.mark.parametrize("neutron_fraction", [0.04, 0.5, 0.96])
def test_the_charge_cut_is_where_known_bands_merge(neutron_fraction):
    rng = np.random.default_rng(0)
    charge = 10 ** rng.uniform(2, 4, 20_000)
    ratio = np.where(rng.random(20_000) < neutron_fraction, 0.6, 0.8) + rng.normal(0, 1.5 / np.sqrt(charge))
    bands = find_bands(charge, ratio)
    assert bands.gamma_ratio[0] == pytest.approx(0.7, abs=0.015)
    assert bands.min_charge == pytest.approx((1.64 * 1.5 / 0.1) ** 2, rel=0.35)


@pytest.mark.parametrize("events", [60, 300, 20_000])
def test_one_skewed_band_is_not_two_even_with_two_peaks_in_time(events):
    rng = np.random.default_rng(events)
    for _ in range(5):
        charge = 10 ** rng.uniform(2, 4, events)
        early = rng.random(events) < 0.5
        ratio = 0.85 - rng.gamma(3, 0.8 / np.sqrt(charge))
        assert find_bands(charge, ratio, TimeOfFlightTags(early, ~early)).count == 1


def test_too_few_or_identical_events():
    assert find_bands(np.zeros(0), np.zeros(0)).count == 0
    assert find_bands(np.ones(100), np.full(100, np.nan)).count == 0
    assert find_bands(np.ones(100), np.full(100, 0.7)).count == 1
