"""The compiled pass over a trace that gives its `Features`."""

import numpy as np

from naipsd.core.compiled import kernel

# A baseline that reaches this much further up than down holds a stray pulse.
_STRAY_PULSE_SKEW = 2.5
# Crystal light only fades. From one gate to the next, a rise of so many deviations is a second pulse.
_PILEUP_SIGMA = 4.0
_PULSE_PHOTOELECTRONS = 5.0  # in one gate; fewer may be dark counts
# A tagger pulse that has fallen below the first share of its maximum and regains the second is two pulses.
_TAGGER_FALLEN, _TAGGER_REGAINED = 0.1, 0.7
_STRAY_PHOTOELECTRONS = 3.0  # under afterglow, less than this before the trigger is not the pulse's start
_LEAST_CHARGE_ADC = 1e-6  # a trace with light keeps some, whatever afterglow is expected in it

# What is known of a channel, with lengths in samples and levels in ADC counts. A tagger has no `gate`.
CHANNEL = np.dtype(
    [(name, np.int64) for name in ("sign", "baseline_samples", "widen", "gate")]
    + [(name, float) for name in ("adc_max", "sample_ns", "arrival_fraction", "fast_gate", "total_gate")]
    + [(name, float) for name in ("threshold", "unit_charge", "least_level", "stray_per_hz")]
)
VALUES = 7
BASELINE, NOISE, HEIGHT, DEPTH, ARRIVAL, CHARGE, FAST_CHARGE = range(VALUES)  # in the order of `Features`
SATURATED, PILEUP = range(2)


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
        spread = np.sqrt(max(squares - total * mean, 0.0) / max(count - 1, 1.0))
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
    for index in range(widen):
        middle[len(trace) + index] = 0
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
def measure_traces(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    channels: np.ndarray,
    gain: np.ndarray,
    afterglow_hz: np.ndarray,
    gates: np.ndarray,
    marks: np.ndarray,
    values: np.ndarray,
    flags: np.ndarray,
) -> None:
    """Fills `values` and `flags` with the fields of `Features`. The traces take the `channels` in turn.

    `gates` and the two rows of `marks` are room to work in.
    """
    above, inside = marks[0], marks[1]
    for hit in range(len(starts)):
        trace = samples[starts[hit] : starts[hit] + lengths[hit]]
        if len(trace) == 0:
            continue
        own = channels[hit % len(channels)]
        sign, baseline_samples, gate = own.sign, own.baseline_samples, own.gate
        baseline, noise = _baseline(trace[:baseline_samples], sign)
        low, high = _extremes(trace)
        height = high - baseline if sign > 0 else baseline - low
        level = own.arrival_fraction * height
        if gate:
            level = max(level, min(own.least_level, height))
        arrival = _crossing(trace, sign, baseline, level)
        if gate:
            unit = own.unit_charge * gain[hit]
            if afterglow_hz[hit] > 0 and arrival < baseline_samples < len(trace):
                early = _gate_charge(trace, sign, baseline, arrival - 1, float(baseline_samples))
                if early < _STRAY_PHOTOELECTRONS * unit:
                    later = _crossing(trace[baseline_samples:], sign, baseline, level)
                    arrival = baseline_samples + later if later else arrival
            used = gates[: (len(trace) - 1) // gate + 1]
            edge = baseline + sign * own.threshold * gain[hit]
            _mark_regions(trace, sign, edge, (low, high), own.widen, above, inside)
            values[CHARGE, hit] = _region_charge(trace, sign, baseline, inside, gate, used)
            flags[PILEUP, hit] = _light_returns(used, int(arrival) // gate, unit)
        else:
            values[CHARGE, hit] = _gate_charge(trace, sign, baseline, arrival, arrival + own.total_gate)
            values[FAST_CHARGE, hit] = _gate_charge(trace, sign, baseline, arrival, arrival + own.fast_gate)
            flags[PILEUP, hit] = _second_peak(trace, sign, baseline, height)
        values[BASELINE, hit], values[NOISE, hit], values[HEIGHT, hit] = baseline, noise, height
        values[DEPTH, hit], values[ARRIVAL, hit] = high - low - height, arrival * own.sample_ns
        # Judged on the raw samples, at the rail that pulses run into.
        flags[SATURATED, hit] = high == own.adc_max if sign > 0 else low == 0 and baseline > 1 + 10 * noise


@kernel
def correct_charges(
    lengths: np.ndarray, channels: np.ndarray, gain: np.ndarray, afterglow_hz: np.ndarray, values: np.ndarray
) -> None:
    """`stray_per_hz` is the charge that one hertz of afterglow leaves in a sample."""
    for hit in range(len(lengths)):
        if values[CHARGE, hit] > 0:
            stray = afterglow_hz[hit] * channels[hit % len(channels)].stray_per_hz * lengths[hit]
            values[CHARGE, hit] = max(values[CHARGE, hit] / gain[hit] - stray, _LEAST_CHARGE_ADC)


@kernel
def find_earliest(
    arrival_ns: np.ndarray, charge: np.ndarray, length: np.ndarray, earliest_ns: np.ndarray
) -> None:
    """Of the PMTs with charge, or else of those with a trace. An event with neither is left as it is."""
    for event in range(len(earliest_ns)):
        best = 0
        for pmt in range(length.shape[1]):
            say = 0 if not length[event, pmt] else 2 if charge[event, pmt] > 0 else 1
            if say > best or (say == best > 0 and arrival_ns[event, pmt] < earliest_ns[event]):
                best, earliest_ns[event] = say, arrival_ns[event, pmt]


@kernel
def join_pmts(
    values: np.ndarray,
    flags: np.ndarray,
    length: np.ndarray,
    start_ns: np.ndarray,
    delay_ns: np.ndarray,
    charge_adc: np.ndarray,
    by_pmt: np.ndarray,
    arrival_ns: np.ndarray,
    flagged: np.ndarray,
) -> None:
    """From what `measure_traces` found, fills the rest of `Measured`: `by_pmt` with the charge in
    photoelectrons and the first sample's time. The events' arrivals and flags start as zeros."""
    (events, pmts), charge_pe, time_ns = length.shape, by_pmt[0], by_pmt[1]
    for event in range(events):
        for pmt in range(pmts):
            hit = event * pmts + pmt
            charge_pe[event, pmt] = values[CHARGE, hit] / charge_adc[pmt]
            time_ns[event, pmt] = start_ns[event, pmt] - delay_ns[pmt] + values[ARRIVAL, hit]
            flagged[SATURATED, event] |= flags[SATURATED, hit]
            flagged[PILEUP, event] |= flags[PILEUP, hit]
    find_earliest(time_ns, charge_pe, length, arrival_ns)
    for event in range(events):
        for pmt in range(pmts):
            time_ns[event, pmt] = start_ns[event, pmt] - delay_ns[pmt] - arrival_ns[event]
