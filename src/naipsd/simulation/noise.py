"""Light that is not scintillation: PMT noise that triggers, and ion afterpulses."""

import numpy as np

from naipsd.settings.simulation import Afterpulses
from naipsd.simulation.scintillation import Light

NOISE_KINDS = ("cherenkov", "bell", "afterglow")

# The numbers below are choices. A pair is a range, from which each event draws uniformly.
_CHERENKOV_DECAY_NS = (3.0, 20.0)
_CHERENKOV_NEAR_FRACTION = (0.5, 0.95)  # of the light is in the PMT where the flash is
_BELL_WIDTH_NS = (30.0, 120.0)
_BELL_PEAK_WIDTHS = 3.0  # from the start to the peak
_FLASH_DECAY_NS = 12.0
_FLASH_CROSSTALK = 0.08  # the fraction of the light that reaches the other PMT


def noise_light(
    kind: np.ndarray, mean_pe: np.ndarray, pmts: int, recorded_ns: float, rng: np.random.Generator
) -> Light:
    """Draw the light of those events whose kind is among `NOISE_KINDS`."""
    events = len(kind)
    event = np.repeat(np.arange(events), rng.poisson(mean_pe * np.isin(kind, NOISE_KINDS)))
    count = len(event)

    decay_ns = rng.uniform(*_CHERENKOV_DECAY_NS, events)
    cherenkov_ns = rng.exponential(decay_ns[event])
    width_ns = rng.uniform(*_BELL_WIDTH_NS, events)
    bell_ns = width_ns[event] * np.abs(rng.normal(_BELL_PEAK_WIDTHS, 1, count))
    afterglow_ns = rng.uniform(0, recorded_ns, count)
    time_ns = np.select(
        [kind[event] == "cherenkov", kind[event] == "bell"], [cherenkov_ns, bell_ns], default=afterglow_ns
    )

    near_fraction = np.where(kind == "cherenkov", rng.uniform(*_CHERENKOV_NEAR_FRACTION, events), 0.5)
    near_pmt = rng.integers(2, size=events)
    in_other_pmt = rng.random(count) > near_fraction[event]
    return Light(event, (near_pmt[event] + in_other_pmt) % pmts, time_ns)


def flash_light(mean_pe: np.ndarray, pmts: int, rng: np.random.Generator) -> Light:
    """Draw the noise of a beam run: a short flash that is nearly all in one PMT."""
    events = len(mean_pe)
    event = np.repeat(np.arange(events), rng.poisson(mean_pe))
    near_pmt = rng.integers(2, size=events)
    in_other_pmt = rng.random(len(event)) < _FLASH_CROSSTALK
    time_ns = rng.exponential(_FLASH_DECAY_NS, len(event))
    return Light(event, (near_pmt[event] + in_other_pmt) % pmts, time_ns)


def afterpulses(light: Light, settings: Afterpulses, rng: np.random.Generator) -> Light:
    """Draw afterpulses. Each is several photoelectrons at a moment, in the PMT of the one that caused it."""
    causes = light[rng.random(len(light.event)) < settings.probability]
    count = len(causes.event)
    nominal_delay_ns = rng.choice(settings.delays_ns, count)
    delay_ns = nominal_delay_ns * np.abs(rng.normal(1, settings.delay_spread, count))
    pulses = Light(causes.event, causes.pmt, causes.time_ns + delay_ns)
    photoelectrons = 1 + rng.poisson(settings.photoelectrons - 1, count)
    return pulses[np.repeat(np.arange(count), photoelectrons)]
