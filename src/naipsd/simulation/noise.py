"""Light that is not scintillation: PMT noise that triggers, and ion afterpulses. The figures are our own."""

import numpy as np

from naipsd.settings.simulation import Afterpulses
from naipsd.simulation.scintillation import Light

NOISE_KINDS = ("cherenkov", "bell", "afterglow")
_CHERENKOV_DECAY_NS, _CHERENKOV_NEAR_SHARE = (3.0, 20.0), (0.5, 0.95)
_BELL_WIDTH_NS, _BELL_PEAK_WIDTHS = (30.0, 120.0), 3.0


def noise_light(
    kind: np.ndarray, photoelectrons: np.ndarray, pmts: int, recorded_ns: float, rng: np.random.Generator
) -> Light:
    """The light of those events whose kind is among `NOISE_KINDS`, given its mean amount."""
    events = len(kind)
    event = np.repeat(np.arange(events), rng.poisson(photoelectrons * np.isin(kind, NOISE_KINDS)))
    count = len(event)
    flash_ns = rng.exponential(rng.uniform(*_CHERENKOV_DECAY_NS, events)[event])
    bell_ns = rng.uniform(*_BELL_WIDTH_NS, events)[event] * np.abs(rng.normal(_BELL_PEAK_WIDTHS, 1, count))
    time_ns = np.select(
        [kind[event] == "cherenkov", kind[event] == "bell"],
        [flash_ns, bell_ns],
        rng.uniform(0, recorded_ns, count),
    )
    near_share = np.where(kind == "cherenkov", rng.uniform(*_CHERENKOV_NEAR_SHARE, events), 0.5)
    pmt = rng.integers(2, size=events)[event] + (rng.random(count) > near_share[event])
    return Light(event, pmt % pmts, time_ns)


def afterpulses(light: Light, settings: Afterpulses, rng: np.random.Generator) -> Light:
    """Each is several photoelectrons at one moment, in the PMT of the one that caused it."""
    cause = light[rng.random(len(light.event)) < settings.probability]
    count = len(cause.event)
    delay_ns = rng.choice(settings.delays_ns, count) * np.abs(rng.normal(1, settings.delay_spread, count))
    own = np.repeat(np.arange(count), 1 + rng.poisson(settings.photoelectrons - 1, count))
    return Light(cause.event, cause.pmt, cause.time_ns + delay_ns)[own]
