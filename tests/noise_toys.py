"""Kinds of noise that neither the simulator nor the test data have, as traces of a given detector."""

import numpy as np

from naipsd.pulses.containers import Traces

ELECTRONIC = ("ringing", "square", "pickup", "smooth_decay", "spike_with_tail", "triangle")
LIGHT = ("double_flash", "one_pmt", "flat_glow", "flash_train", "fast_decay", "slow_rise", "late_pmt")
KINDS = ELECTRONIC + LIGHT


def _electronic(kind, t, rng):
    """A shape for each event, at the times `t` after its start, in decay times of the crystal."""

    def drawn(low, high):
        return rng.uniform(low, high, (len(t), 1))

    after = np.maximum(t, 0)
    if kind == "ringing":
        return np.exp(-after / drawn(0.4, 1.5)) * np.sin(2 * np.pi * after / drawn(0.08, 0.4))
    if kind == "square":
        return (t >= 0) & (t < drawn(0.3, 3))
    if kind == "pickup":
        width = drawn(0.1, 0.6)
        return np.sin(2 * np.pi * np.minimum(after / width, 1.5)) * np.exp(-after / (2 * width))
    if kind == "smooth_decay":
        return np.exp(-after / drawn(0.7, 1.3)) - np.exp(-after / 0.05)
    if kind == "spike_with_tail":
        tail = drawn(0.3, 1.5)
        return (t >= 0) * (np.exp(-after / 0.02) / 0.02 + drawn(0.3, 1) * np.exp(-after / tail) / tail)
    return np.maximum(1 - np.abs(t / drawn(0.3, 1.2) - 1), 0)


def _photon_times(kind, count, pmt, rng):
    if kind == "double_flash":
        return rng.exponential(0.05, count) + rng.uniform(0.4, 2.5) * (rng.random(count) < 0.5)
    if kind == "flat_glow":
        return rng.uniform(0, rng.uniform(4, 8), count)
    if kind == "flash_train":
        return rng.exponential(0.02, count) + rng.uniform(0.3, 0.8) * rng.integers(4, size=count)
    if kind == "fast_decay":
        return rng.exponential(rng.uniform(0.1, 0.25), count)
    if kind == "slow_rise":
        return rng.uniform(2, 4) * np.sqrt(rng.random(count))
    return rng.exponential(1, count) + (kind == "late_pmt") * pmt * rng.uniform(1.5, 3)


def noise_traces(kind, photoelectrons, response, samples, seed=0, decay_ns=240.0):
    """One event for each amount of positive charge."""
    rng, events, pmts = np.random.default_rng(seed), len(photoelectrons), len(response.pmts)
    first = round(response.pmts[0].readout.pretrigger_ns / response.sample_ns)
    step = response.sample_ns / decay_ns
    charge = np.zeros((events, pmts, samples))
    if kind in ELECTRONIC:
        shape = _electronic(kind, np.tile((np.arange(samples) - first) * step, (events, 1)), rng)
        area = np.maximum(shape, 0).sum(axis=1)
        charge += (shape * (photoelectrons / pmts / area)[:, None])[:, None]
    else:
        for event, mean in enumerate(photoelectrons):
            count = max(1, rng.poisson(mean))
            pmt = (rng.random(count) < (0.05 if kind == "one_pmt" else 0.5)) % pmts
            times = _photon_times(kind, count, pmt, rng)
            sample = first + ((times - times.min()) / step).astype(int)
            seen = sample < samples
            np.add.at(charge[event], (pmt[seen], sample[seen]), rng.gamma(9, 1 / 9, seen.sum()))
        for index, pmt in enumerate(response.pmts):
            peak = np.argmax(pmt.shape)
            charge[:, index] = [
                np.convolve(row, pmt.shape)[peak : peak + samples] for row in charge[:, index]
            ]
    raw = np.zeros(charge.shape, np.uint16)
    for index, pmt in enumerate(response.pmts):
        sign, top = pmt.readout.sign, pmt.readout.adc_max
        level = rng.normal(top * (0.5 - 0.3 * sign), pmt.noise_adc, (events, samples))
        raw[:, index] = np.rint(level + sign * pmt.charge_adc * charge[:, index]).clip(0, top)
    delays_ns = np.tile([pmt.delay_ns for pmt in response.pmts], (events, 1))
    return Traces(raw, np.full((events, pmts), samples, np.int32), delays_ns)
