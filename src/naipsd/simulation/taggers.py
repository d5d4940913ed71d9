"""EJ-309 taggers: the light of a neutron or a gamma ray, and its trace."""

import numpy as np

from naipsd.pulses.response import Readout
from naipsd.settings.setup import Digitiser, Tagger
from naipsd.settings.simulation import SimulatedTaggers
from naipsd.simulation.electronics import DigitiserInput, height_per_charge, photoelectron_gains

_COMPTON_EDGE_KEV = 312.0  # of the 478 keV line of Li-7

# The remaining numbers are choices.
_DECAYS_NS = np.array([3.5, 32.0, 270.0])
# The fraction of the light that is slower than the first decay, and than the second.
_GAMMA_SLOW_FRACTIONS = (0.13, 0.04)
_NEUTRON_SLOW_FRACTIONS = (0.38, 0.13)
_GAIN_SPREAD = 0.35  # of one photoelectron's charge
_GAIN_MISMATCH = 0.15  # between taggers
_MAX_BASELINE_OFFSET_ADC = 15
# The light of a recoiling proton is a power of its energy.
_PROTON_KEV_AT_1_MEV = 160.0
_PROTON_POWER = 1.5
_HARD_GAMMA_FRACTION = 0.12
_HARD_GAMMA_MEAN_KEV = 350.0


def neutron_light_kev(energy_mev: np.ndarray, threshold_kev: float, rng: np.random.Generator) -> np.ndarray:
    """Draw each neutron's light, above the threshold.

    In so long a cell a neutron often scatters again, which favours large deposits. So it is the square of
    the deposited fraction that is uniform.
    """
    max_kev = np.maximum(_PROTON_KEV_AT_1_MEV * energy_mev**_PROTON_POWER, threshold_kev)
    power = _PROTON_POWER / 2
    at_threshold = (threshold_kev / max_kev) ** (1 / power)
    fraction_squared = rng.uniform(at_threshold, 1)
    return max_kev * fraction_squared**power


def gamma_light_kev(count: int, threshold_kev: float, rng: np.random.Generator) -> np.ndarray:
    """Draw from a flat Compton continuum, with an exponential tail of harder gamma rays."""
    is_hard = rng.random(count) < _HARD_GAMMA_FRACTION
    soft_kev = rng.uniform(threshold_kev, _COMPTON_EDGE_KEV, count)
    hard_kev = threshold_kev + rng.exponential(_HARD_GAMMA_MEAN_KEV, count)
    return np.where(is_hard, hard_kev, soft_kev)


class TaggerCell:
    """One tagger. `rng` decides its gain, cable and baseline, so it must be the same in every run."""

    def __init__(
        self, settings: SimulatedTaggers, channel: Tagger, digitiser: Digitiser, rng: np.random.Generator
    ) -> None:
        readout = Readout.of(channel, digitiser)
        sample_ns = digitiser.sample_ns
        samples = 2 * round((readout.pretrigger_ns + settings.recorded_ns) / sample_ns / 2)
        self.settings = settings
        self.channel = channel
        offset_adc = rng.uniform(-_MAX_BASELINE_OFFSET_ADC, _MAX_BASELINE_OFFSET_ADC)
        self.input = DigitiserInput(readout, sample_ns, samples, settings.noise_adc, offset_adc)
        self.delay_ns = settings.delay_ns + settings.delay_spread_ns * rng.uniform(-1, 1)
        height_adc = settings.photoelectron_height_adc * (1 + _GAIN_MISMATCH * rng.uniform(-1, 1))
        self._charge_adc = height_adc / height_per_charge(sample_ns)

    def record(
        self,
        rows: int,
        row: np.ndarray,
        time_ns: np.ndarray,
        light_kev: np.ndarray,
        is_neutron: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Return `rows` traces that hold these particles, each timed from the first sample of its `row`."""
        photoelectrons = rng.poisson(light_kev * self.settings.light_yield_pe_per_kev)
        particle = np.repeat(np.arange(len(row)), photoelectrons)
        count = len(particle)

        # A photoelectron takes the next slower decay for each fraction that its uniform number is below.
        uniform = rng.random(count, np.float32)
        component = np.zeros(count, np.uint8)
        for of_neutron, of_gamma in zip(_NEUTRON_SLOW_FRACTIONS, _GAMMA_SLOW_FRACTIONS, strict=True):
            slow_fraction = np.where(is_neutron, of_neutron, of_gamma)
            component += uniform < slow_fraction[particle]
        emitted_ns = time_ns[particle] + _DECAYS_NS[component] * rng.standard_exponential(count)
        charge_adc = self._charge_adc * photoelectron_gains(count, _GAIN_SPREAD, rng)
        return self.input.digitise(rows, row[particle], emitted_ns, charge_adc, rng)
