"""Baseline, noise, maximum, arrival and charge of each trace, in one pass of compiled code."""

from dataclasses import dataclass, replace

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.response import PmtResponse, Readout
from naipsd.pulses.whole_charge import whole_charge_adc
from naipsd.settings.pulses import Integration

# A baseline that reaches this much further up than down holds a stray pulse.
_STRAY_PULSE_SKEW = 2.5
# Crystal light only fades. Between gates of this length a rise of so many deviations is a second pulse.
_PILEUP_GATE_NS = 100.0
_PILEUP_SIGMA = 4.0
_PULSE_PHOTOELECTRONS = 5.0  # in one gate; fewer may be dark counts
# A tagger pulse that has fallen below the first share of its maximum and regains the second is two pulses.
_TAGGER_FALLEN, _TAGGER_REGAINED = 0.1, 0.7
# A share of a faint pulse can lie in the noise, which would then arrive first.
_ARRIVAL_SIGMA = 4.0
_STRAY_PHOTOELECTRONS = 3.0  # under afterglow, less than this before the trigger is not the pulse's start
_GATE_MULTIPLE = 32  # samples; whole vector registers


@dataclass(frozen=True)
class Features:
    """One value per trace. An empty trace has zeros."""

    baseline_adc: np.ndarray
    noise_adc: np.ndarray
    height_adc: np.ndarray
    depth_adc: np.ndarray  # how far the trace goes against the polarity
    arrival_ns: np.ndarray  # after the first sample
    charge_adc: np.ndarray  # for a tagger, Q_fast + Q_tail
    fast_charge_adc: np.ndarray  # taggers only
    saturated: np.ndarray
    pileup: np.ndarray


@kernel
def _baseline(quiet: np.ndarray, sign: int) -> tuple[float, float]:
    """Mean and standard deviation of the samples before the pulse, leaving out a stray pulse among them."""
    first = float(quiet[0])
    ceiling = 1e300
    mean = spread = 0.0
    for _ in range(4):
        total = squares = count = 0.0
        bottom = 1e300
        top = -1e300
        for sample in quiet:
            value = sign * (sample - first)
            if value <= ceiling:
                total += value
                squares += value * value
                count += 1
                top = max(top, value)
                bottom = min(bottom, value)
        mean = total / count
        spread = np.sqrt(max(squares - total * mean, 0.0) / max(count - 1, 1))
        if top - mean <= _STRAY_PULSE_SKEW * (mean - bottom) or top - bottom <= 1:
            break
        ceiling = 2 * mean - bottom
    return first + sign * mean, spread


@kernel
def _extremes(trace: np.ndarray) -> tuple[float, float]:
    low = high = trace[0]
    for index in range(len(trace)):
        low = min(low, trace[index])
        high = max(high, trace[index])
    return float(low), float(high)


@kernel
def _crossing(trace: np.ndarray, sign: int, baseline: float, level: float) -> float:
    """Where the trace first reaches `level`, in samples, on a straight line between the two beside it."""
    before = 0.0
    for index in range(len(trace)):
        value = sign * (trace[index] - baseline)
        if value >= level:
            return index - (value - level) / (value - before) if index and value > before else float(index)
        before = value
    return 0.0


@kernel
def _mark_regions(
    trace: np.ndarray,
    sign: int,
    level: float,
    extremes: tuple[float, float],
    widen: int,
    above: np.ndarray,
    inside: np.ndarray,
) -> None:
    """Set `inside` within `widen` samples of one beyond `level`. No loop branches, so all vectorise."""
    # Comparing in the samples' own type is quicker. A sample equal to `edge` counts if the cast moved it out.
    edge = trace.dtype.type(min(max(level, extremes[0]), extremes[1]))
    up, down, on_edge = sign > 0, sign < 0, sign * (edge - level) > 0
    middle = above[widen:]
    for index in range(len(trace)):
        sample = trace[index]
        middle[index] = (up & (sample > edge)) | (down & (sample < edge)) | (on_edge & (sample == edge))
        inside[index] = 0
    middle[len(trace) : len(trace) + widen] = 0
    for shift in range(2 * widen + 1):
        shifted = above[shift:]
        for index in range(len(trace)):
            inside[index] |= shifted[index]


@kernel
def _region_charge(
    trace: np.ndarray, sign: int, baseline: float, inside: np.ndarray, gate: int, gates: np.ndarray
) -> float:
    """The sum over the samples `inside`; also by gate, into `gates`."""
    charge = 0.0
    for number in range(len(gates)):
        total, count = np.int32(0) * trace[0], np.int64(0)  # whole samples sum as integers, which vectorises
        # Unsigned, or the test for an index that counts from the end keeps the loop from vectorising.
        for index in range(np.uint64(number * gate), np.uint64(min((number + 1) * gate, len(trace)))):
            total += np.int32(inside[index]) * trace[index]
            count += np.int32(inside[index])
        gates[number] = sign * (total - count * baseline)
        charge += gates[number]
    return charge


@kernel
def _light_returns(gates: np.ndarray, arrival_gate: int, photoelectron_charge: float) -> bool:
    # If the second pulse is much the larger, the arrival is its own and the light began before.
    first = 0
    while first < arrival_gate and gates[first] < _PULSE_PHOTOELECTRONS * photoelectron_charge:
        first += 1
    # The gate in which it begins may be nearly empty, so the comparisons start with the one after it.
    for index in range(first + 1, len(gates) - 1):
        earlier = max(gates[index], 0.0) / photoelectron_charge
        later = gates[index + 1] / photoelectron_charge
        if later - earlier > _PILEUP_SIGMA * np.sqrt(earlier + max(later, 0.0) + 1):
            return True
    return False


@kernel
def _gate_charge(trace: np.ndarray, sign: int, baseline: float, start: float, stop: float) -> float:
    """The integral between two times in samples; a sample covers half a period to each side of its own."""
    start, stop = max(start + 0.5, 0.0), min(stop + 0.5, float(len(trace)))
    if stop <= start:
        return 0.0
    first, last = int(start), int(np.ceil(stop)) - 1
    gated = trace[first : last + 1]
    raw_total = np.int32(0) * gated[0]
    for index in range(len(gated)):
        raw_total += np.int32(1) * gated[index]
    total = raw_total - len(gated) * baseline
    total -= (start - first) * (trace[first] - baseline) + (last + 1 - stop) * (trace[last] - baseline)
    return sign * total


@kernel
def _second_peak(trace: np.ndarray, sign: int, baseline: float, height: float) -> bool:
    risen = False
    for index in range(len(trace)):
        value = sign * (trace[index] - baseline)
        if value > _TAGGER_REGAINED * height:
            risen = True
        elif risen and value < _TAGGER_FALLEN * height:
            low, high = _extremes(trace[index:])
            return (high - baseline if sign > 0 else baseline - low) > _TAGGER_REGAINED * height
    return False


@kernel
def _measure(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    readout: tuple[int, int, float],
    arrival_fraction: float,
    regions: tuple[float, int, int, float, float],
    tagger_gates: tuple[float, float],
    gain: np.ndarray,
    glows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Crystal traces have `regions`; tagger traces have `tagger_gates`. The other is all zero."""
    sign, baseline_samples, adc_max = readout
    threshold, widen, gate, photoelectron_charge, least_level = regions
    fast_gate, total_gate = tagger_gates
    values = np.zeros((7, len(starts)))
    flags = np.zeros((2, len(starts)), np.bool_)
    longest = lengths.max() if gate and len(starts) else 0
    gates = np.zeros(longest // max(gate, 1) + 1)
    above, inside = np.zeros(longest + 2 * widen, np.uint8), np.zeros(longest, np.uint8)
    for hit in range(len(starts)):
        trace = samples[starts[hit] : starts[hit] + lengths[hit]]
        if len(trace) == 0:
            continue
        baseline, noise = _baseline(trace[:baseline_samples], sign)
        low, high = _extremes(trace)
        height = high - baseline if sign > 0 else baseline - low
        level = arrival_fraction * height
        if gate:
            level = max(level, min(least_level, height))
        arrival = _crossing(trace, sign, baseline, level)
        if gate:
            unit = photoelectron_charge * gain[hit]
            if glows[hit] and arrival < baseline_samples < len(trace):
                early = _gate_charge(trace, sign, baseline, arrival - 1, float(baseline_samples))
                if early < _STRAY_PHOTOELECTRONS * unit:
                    later = _crossing(trace[baseline_samples:], sign, baseline, level)
                    arrival = baseline_samples + later if later else arrival
            used = gates[: (len(trace) - 1) // gate + 1]
            _mark_regions(
                trace, sign, baseline + sign * threshold * gain[hit], (low, high), widen, above, inside
            )
            values[4, hit] = _region_charge(trace, sign, baseline, inside, gate, used)
            flags[1, hit] = _light_returns(used, int(arrival) // gate, unit)
        else:
            values[4, hit] = _gate_charge(trace, sign, baseline, arrival, arrival + total_gate)
            values[5, hit] = _gate_charge(trace, sign, baseline, arrival, arrival + fast_gate)
            flags[1, hit] = _second_peak(trace, sign, baseline, height)
        values[0, hit], values[1, hit], values[2, hit], values[3, hit] = baseline, noise, height, arrival
        values[6, hit] = high - low - height
        # Judged on the raw samples, at the rail that pulses run into.
        flags[0, hit] = high == adc_max if sign > 0 else low == 0 and baseline > 1 + 10 * noise
    return values, flags


def _features(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    readout: Readout,
    sample_ns: float,
    settings: Integration,
    regions: tuple[float, int, int, float, float] = (0.0, 0, 0, 0.0, 0.0),
    tagger_gates: tuple[float, float] = (0.0, 0.0),
    gain: np.ndarray | float = 1.0,
    afterglow_hz: np.ndarray | float = 0.0,
) -> Features:
    starts, lengths = np.ascontiguousarray(starts, np.int64), np.ascontiguousarray(lengths, np.int64)
    samples = np.ascontiguousarray(samples).view()
    samples.flags.writeable = False  # one compiled version serves read-only and writeable input
    (baseline, noise, height, arrival, charge, fast, depth), (saturated, pileup) = _measure(
        samples,
        starts,
        lengths,
        (readout.sign, readout.baseline_samples, float(readout.adc_max)),
        settings.arrival_fraction,
        regions,
        tagger_gates,
        gain + np.zeros(len(starts)),
        afterglow_hz + np.zeros(len(starts)) > 0,
    )
    return Features(baseline, noise, height, depth, arrival * sample_ns, charge, fast, saturated, pileup)


def crystal_features(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    pmt: PmtResponse,
    sample_ns: float,
    settings: Integration,
    gain: np.ndarray | float = 1.0,
    afterglow_hz: np.ndarray | float = 0.0,
) -> Features:
    """Of the traces `samples[start:start + length]` of one crystal PMT.

    The charge is that at the response's own gain, less the afterglow to be expected in it.
    """
    pulse = pmt.mean_pulse
    gate_ns = max(_PILEUP_GATE_NS, pulse.rise_ns if pulse else 0)
    gate = _GATE_MULTIPLE * max(1, round(gate_ns / sample_ns / _GATE_MULTIPLE))
    threshold, unit_charge = settings.threshold_photoelectrons * pmt.height_adc, pmt.charge_adc
    if pulse:  # no threshold, and a grain large enough to cover the noise of two gates
        threshold, unit_charge = -np.inf, pulse.grain_adc + 1.5 * pulse.slow_noise_adc * np.sqrt(gate)
    least_level = _ARRIVAL_SIGMA * float(pmt.noise_adc)
    regions = (float(threshold), settings.widen_samples, gate, float(unit_charge), least_level)
    found = _features(
        samples, starts, lengths, pmt.readout, sample_ns, settings, regions, (0.0, 0.0), gain, afterglow_hz
    )
    charge_adc = found.charge_adc
    if pulse:
        charge_adc = whole_charge_adc(
            samples, starts, lengths, found.baseline_adc, pmt.readout, pulse, sample_ns
        )
    stray_adc = afterglow_hz * (1e-9 * sample_ns * pmt.charge_adc) * lengths
    return replace(
        found, charge_adc=np.where(charge_adc > 0, (charge_adc / gain - stray_adc).clip(1e-6), charge_adc)
    )


def tagger_features(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    readout: Readout,
    sample_ns: float,
    settings: Integration,
) -> Features:
    """Of the traces of one tagger. Needing no photoelectron, it also gives a first look at any channel."""
    gates = (settings.fast_gate_ns / sample_ns, (settings.total_gate_ns or np.inf) / sample_ns)
    return _features(samples, starts, lengths, readout, sample_ns, settings, tagger_gates=gates)


def earliest_arrival(arrival_ns: np.ndarray, charge: np.ndarray, has_hit: np.ndarray) -> np.ndarray:
    """An event's arrival, from arrays of (events, PMTs). A PMT that shows only noise has no say in it."""
    lit = has_hit & (charge > 0)
    counted = np.where(lit.any(axis=1, keepdims=True), lit, has_hit)
    earliest = np.where(counted, arrival_ns, np.inf).min(axis=1)
    return np.where(has_hit.any(axis=1), earliest, 0.0)
