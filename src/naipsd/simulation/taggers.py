"""EJ-309 taggers: the light of a neutron or a gamma ray, and its trace. All figures are our own choices."""

import numpy as np

from naipsd.pulses.response import Readout
from naipsd.settings.setup import Digitiser, Tagger
from naipsd.settings.simulation import SimulatedTaggers
from naipsd.simulation.electronics import Input, height_per_charge, photoelectron_gains

_DECAYS_NS = np.array([3.5, 32.0, 270.0])
# The share of the light that is past the first and past the second decay.
_GAMMA_SLOW, _NEUTRON_SLOW = (0.13, 0.04), (0.38, 0.13)
_GAIN_SPREAD = 0.35
_GAIN_MISMATCH = 0.15
_PROTON_KEV_AT_1_MEV, _PROTON_POWER = 160.0, 1.5
_COMPTON_EDGE_KEV = 312.0  # of the 478 keV line of Li-7
_HARD_GAMMA_SHARE, _HARD_GAMMA_KEV = 0.12, 350.0


def neutron_light_kev(energy_mev: np.ndarray, threshold_kev: float, rng: np.random.Generator) -> np.ndarray:
    """Above the threshold. In so long a cell a neutron often scatters again, which favours large shares."""
    most_kev = np.maximum(_PROTON_KEV_AT_1_MEV * energy_mev**_PROTON_POWER, threshold_kev)
    power = _PROTON_POWER / 2
    return most_kev * rng.uniform((threshold_kev / most_kev) ** (1 / power), 1) ** power


def gamma_light_kev(count: int, threshold_kev: float, rng: np.random.Generator) -> np.ndarray:
    hard = rng.random(count) < _HARD_GAMMA_SHARE
    soft_kev = rng.uniform(threshold_kev, _COMPTON_EDGE_KEV, count)
    return np.where(hard, threshold_kev + rng.exponential(_HARD_GAMMA_KEV, count), soft_kev)


class TaggerCell:
    """One tagger. `rng` decides its gain, cable and baseline, so it must be the same in every run."""

    def __init__(
        self, settings: SimulatedTaggers, channel: Tagger, digitiser: Digitiser, rng: np.random.Generator
    ) -> None:
        readout, sample_ns = Readout.of(channel, digitiser), digitiser.sample_ns
        samples = 2 * round((readout.pretrigger_ns + settings.recorded_ns) / sample_ns / 2)
        self.settings = settings
        self.channel = channel
        self.input = Input(readout, sample_ns, samples, settings.noise_adc, rng.uniform(-15, 15))
        self.delay_ns = settings.delay_ns + settings.delay_spread_ns * rng.uniform(-1, 1)
        height_adc = settings.photoelectron_height_adc * (1 + _GAIN_MISMATCH * rng.uniform(-1, 1))
        self._charge_adc = height_adc / height_per_charge(sample_ns)

    def record(
        self,
        rows: int,
        row: np.ndarray,
        time_ns: np.ndarray,
        light_kev: np.ndarray,
        neutron: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Traces that hold the given particles, each timed from the first sample of its row."""
        particle = np.repeat(
            np.arange(len(row)), rng.poisson(light_kev * self.settings.light_yield_pe_per_kev)
        )
        luck = rng.random(len(particle), np.float32)
        decay = np.zeros(len(particle), np.uint8)
        for of_neutron, of_gamma in zip(_NEUTRON_SLOW, _GAMMA_SLOW, strict=True):
            decay += luck < np.where(neutron, of_neutron, of_gamma)[particle]
        emitted_ns = time_ns[particle] + _DECAYS_NS[decay] * rng.standard_exponential(len(particle))
        charge_adc = self._charge_adc * photoelectron_gains(len(particle), _GAIN_SPREAD, rng)
        return self.input.digitise(rows, row[particle], emitted_ns, charge_adc, rng)
