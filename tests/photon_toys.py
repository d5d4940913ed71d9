"""Events that are only lists of photoelectron times."""

import numpy as np

from naipsd.core.ragged import offsets_of
from naipsd.pulses.containers import Photons, Pulses

WINDOW_NS = 1400.0
PE_PER_KEV = 1.8
RISE_NS = 8.0


def pulses_from(times_ns, counts=None, energy_kev=None):
    """From one list of times per event."""
    sizes = np.array([len(times) for times in times_ns], np.int64)
    flat = np.concatenate([[], *times_ns]).astype(np.float32)
    count = np.ones_like(flat) if counts is None else np.concatenate(counts).astype(np.float32)
    energy_kev = sizes / PE_PER_KEV if energy_kev is None else np.asarray(energy_kev, float)
    waveforms = np.zeros((len(sizes), 0), np.float32)
    return Pulses(
        waveforms, 2.0, 0, WINDOW_NS, sizes * 1.0, energy_kev, Photons(offsets_of(sizes), flat, count)
    )


def two_decays(energy_kev, nuclear, count, rng):
    return rng.exponential(RISE_NS, count) + rng.exponential(195 if nuclear else 250, count)


def toy(events, seed, draw=two_decays, energy_range_kev=(2, 40)):
    """Pulses timed from their first photoelectron, labels, and when that one came."""
    rng = np.random.default_rng(seed)
    labels = np.arange(events) % 2
    energy_kev = rng.uniform(*energy_range_kev, events)
    times_ns = []
    first_ns = []
    for energy, label in zip(energy_kev, labels, strict=True):
        times = np.sort(draw(energy, label, 1 + rng.poisson(PE_PER_KEV * energy), rng))
        first_ns.append(times[0])
        times_ns.append((times - times[0])[times - times[0] < WINDOW_NS])
    return pulses_from(times_ns, energy_kev=energy_kev), labels, np.array(first_ns)


def event_of(photons):
    return np.repeat(np.arange(len(photons.offsets) - 1), np.diff(photons.offsets))


def summed(photons, values=1.0):
    return np.bincount(event_of(photons), photons.count * values, len(photons.offsets) - 1)


def times_of(pulses):
    return np.split(pulses.photons.time_ns, pulses.photons.offsets[1:-1])
