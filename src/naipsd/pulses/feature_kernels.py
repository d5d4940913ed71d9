"""The compiled pass over a trace that gives its `Features`. docs/selection.md defines them.

Times are in samples and levels in ADC counts, unless a name says otherwise. `sign` is +1 or -1, and makes
pulses point up. The loops are written so that the compiler can vectorise them. That is why some use `&` and
`|` in place of branches, and unsigned indices, which need no test for counting from the end.
"""

from typing import NamedTuple

import numpy as np

from naipsd.core.compiled import kernel

# A choice: baseline samples that reach this many times further up than down hold a stray pulse.
_STRAY_PULSE_SKEW = 2.5
_BASELINE_PASSES = 4
# A crystal's light only fades, so a rise from one gate to the next by this many standard deviations is a
# second pulse. A choice: Gaussian scatter gives it in 3 of 100,000 gates.
_PILEUP_SIGMA = 4.0
_MIN_PULSE_PE = 5.0  # in one gate; a choice: fewer may be dark counts
# A tagger's pulse that falls below the first fraction of its maximum and regains the second is two pulses.
# Both are choices.
_TAGGER_FALLEN_FRACTION = 0.1
_TAGGER_REGAINED_FRACTION = 0.7
_MAX_STRAY_PE = 3.0  # a choice: under afterglow, less light before the trigger is not the pulse's start
_MIN_CHARGE_ADC = 1e-6  # a trace with light keeps a positive charge, whatever afterglow is expected in it
# A choice: a baseline within this many noise widths of zero touches the lower rail without any pulse.
_RAIL_CLEARANCE_SIGMA = 10

# What the kernels know of a channel.
CHANNEL = np.dtype(
    [
        ("sign", np.int64),
        ("baseline_samples", np.int64),
        ("adc_max", float),
        ("sample_ns", float),
        ("arrival_fraction", float),
        # Of a tagger only:
        ("fast_gate_samples", float),
        ("total_gate_samples", float),
        # Of a crystal's PMT only:
        ("pileup_gate_samples", np.int64),  # zero marks a tagger
        ("widen_samples", np.int64),
        ("threshold_adc", float),
        ("photoelectron_charge_adc", float),
        ("min_arrival_level_adc", float),
        ("afterglow_adc_per_hz", float),  # the mean level that one hertz of afterglow adds
    ]
)
# The rows of the arrays `values` and `flags`, whose columns are the traces.
VALUES = 7
BASELINE, NOISE, HEIGHT, DEPTH, ARRIVAL, CHARGE, FAST_CHARGE = range(VALUES)
FLAGS = 2
SATURATED, PILEUP = range(FLAGS)


class _Extremes(NamedTuple):
    low: float
    high: float


@kernel
def _baseline(quiet: np.ndarray, sign: int) -> tuple[float, float]:
    """The mean and standard deviation of the samples before the pulse, with stray pulses clipped off."""
    origin = float(quiet[0])  # subtracted first, so that the sum of squares keeps its precision
    ceiling = 1e300
    mean = 0.0
    noise = 0.0
    for _ in range(_BASELINE_PASSES):
        total = 0.0
        squares = 0.0
        count = 0.0
        lowest = 1e300
        highest = -1e300
        for sample in quiet:
            value = sign * (sample - origin)
            if value <= ceiling:
                total += value
                squares += value * value
                count += 1
                highest = max(highest, value)
                lowest = min(lowest, value)
        mean = total / count
        noise = np.sqrt(max(squares - total * mean, 0.0) / max(count - 1, 1.0))
        # A spread of one ADC count is only rounding, however skewed it is.
        if highest - mean <= _STRAY_PULSE_SKEW * (mean - lowest) or highest - lowest <= 1:
            break
        ceiling = 2 * mean - lowest  # as far above the mean as the noise reaches below it
    return origin + sign * mean, noise


@kernel
def _extremes(trace: np.ndarray) -> _Extremes:
    low = trace[0]
    high = trace[0]
    for index in range(len(trace)):
        low = min(low, trace[index])
        high = max(high, trace[index])
    return _Extremes(float(low), float(high))


@kernel
def _height(extremes: _Extremes, sign: int, baseline: float) -> float:
    return extremes.high - baseline if sign > 0 else baseline - extremes.low


@kernel
def _is_saturated(extremes: _Extremes, sign: int, adc_max: float, baseline: float, noise: float) -> bool:
    """Whether a raw sample lies on the rail that the pulses run into."""
    if sign > 0:
        return extremes.high == adc_max
    return extremes.low == 0 and baseline > 1 + _RAIL_CLEARANCE_SIGMA * noise


@kernel
def _crossing(trace: np.ndarray, sign: int, baseline: float, level: float) -> float:
    """Where the trace first reaches `level`, interpolated linearly; zero if it never does."""
    previous = 0.0
    for index in range(len(trace)):
        value = sign * (trace[index] - baseline)
        if value >= level:
            if index > 0 and value > previous:
                return index - (value - level) / (value - previous)
            return float(index)
        previous = value
    return 0.0


@kernel
def _gate_charge(trace: np.ndarray, sign: int, baseline: float, start: float, stop: float) -> float:
    """The integral between two times. A sample covers half a period to each side of its time."""
    start = max(start + 0.5, 0.0)
    stop = min(stop + 0.5, float(len(trace)))
    if stop <= start:
        return 0.0
    first = int(start)
    last = int(np.ceil(stop)) - 1
    gated = trace[first : last + 1]
    raw_total = np.int32(0) * gated[0]  # an integer if the samples are, since only such a sum vectorises
    for index in range(len(gated)):
        raw_total += np.int32(1) * gated[index]
    before_start = (start - first) * (trace[first] - baseline)
    after_stop = (last + 1 - stop) * (trace[last] - baseline)
    return sign * (raw_total - len(gated) * baseline - (before_start + after_stop))


@kernel
def _arrival_past_afterglow(
    trace: np.ndarray,
    sign: int,
    baseline: float,
    level: float,
    arrival: float,
    baseline_samples: int,
    photoelectron_charge: float,
) -> float:
    """The next crossing, if the `arrival` within the baseline is only a few stray photoelectrons."""
    early_charge = _gate_charge(trace, sign, baseline, arrival - 1, float(baseline_samples))
    if early_charge < _MAX_STRAY_PE * photoelectron_charge:
        later = _crossing(trace[baseline_samples:], sign, baseline, level)
        if later:
            return baseline_samples + later
    return arrival


@kernel
def _mark_regions(
    trace: np.ndarray,
    sign: int,
    level: float,
    extremes: _Extremes,
    widen: int,
    padded_beyond: np.ndarray,
    inside: np.ndarray,
) -> None:
    """Sets `inside` for every sample within `widen` samples of one that lies beyond the raw `level`.

    `padded_beyond` is scratch space, whose first `widen` entries are zero.
    """
    # Comparing in the samples' type is quicker. If the cast has moved the level outwards, then a sample that
    # equals the cast level lies beyond the true one.
    cast_level = trace.dtype.type(min(max(level, extremes.low), extremes.high))
    equal_counts = sign * (cast_level - level) > 0
    points_up = sign > 0
    points_down = sign < 0
    beyond = padded_beyond[widen:]
    for index in range(len(trace)):
        sample = trace[index]
        above = points_up & (sample > cast_level)
        below = points_down & (sample < cast_level)
        beyond[index] = above | below | (equal_counts & (sample == cast_level))
        inside[index] = 0
    for index in range(widen):
        beyond[len(trace) + index] = 0
    for shift in range(2 * widen + 1):
        shifted = padded_beyond[shift:]
        for index in range(len(trace)):
            inside[index] |= shifted[index]


@kernel
def _region_charge(
    trace: np.ndarray, sign: int, baseline: float, inside: np.ndarray, gate: int, gate_charges: np.ndarray
) -> float:
    """The sum over the samples `inside`. It also fills `gate_charges`, for gates of `gate` samples."""
    charge = 0.0
    for number in range(len(gate_charges)):
        total = np.int32(0) * trace[0]  # an integer if the samples are, since only such a sum vectorises
        count = np.int64(0)
        start = np.uint64(number * gate)
        stop = np.uint64(min((number + 1) * gate, len(trace)))
        for index in range(start, stop):
            total += np.int32(inside[index]) * trace[index]
            count += np.int32(inside[index])
        gate_charges[number] = sign * (total - count * baseline)
        charge += gate_charges[number]
    return charge


@kernel
def _crystal_pileup(gate_charges: np.ndarray, arrival_gate: int, photoelectron_charge: float) -> bool:
    """Whether the light rises from one gate to the next by more than Poisson statistics allow."""
    # If the second pulse is much the larger, it has set the arrival, and the light began earlier.
    first = 0
    while first < arrival_gate and gate_charges[first] < _MIN_PULSE_PE * photoelectron_charge:
        first += 1
    # The gate in which the light begins may be nearly empty, so the comparisons start after it.
    for index in range(first + 1, len(gate_charges) - 1):
        earlier_pe = max(gate_charges[index], 0.0) / photoelectron_charge
        later_pe = gate_charges[index + 1] / photoelectron_charge
        if later_pe - earlier_pe > _PILEUP_SIGMA * np.sqrt(earlier_pe + max(later_pe, 0.0) + 1):
            return True
    return False


@kernel
def _tagger_pileup(trace: np.ndarray, sign: int, baseline: float, height: float) -> bool:
    """Whether the trace rises, falls and rises again."""
    has_risen = False
    for index in range(len(trace)):
        value = sign * (trace[index] - baseline)
        if value > _TAGGER_REGAINED_FRACTION * height:
            has_risen = True
        elif has_risen and value < _TAGGER_FALLEN_FRACTION * height:
            later_height = _height(_extremes(trace[index:]), sign, baseline)
            return later_height > _TAGGER_REGAINED_FRACTION * height
    return False


@kernel
def measure_traces(
    samples: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    channels: np.ndarray,
    gain: np.ndarray,
    afterglow_hz: np.ndarray,
    gate_scratch: np.ndarray,
    beyond_scratch: np.ndarray,
    inside_scratch: np.ndarray,
    values: np.ndarray,
    flags: np.ndarray,
) -> None:
    """Fills a column of `values` and of `flags` for each trace. The traces take the `channels` in turn."""
    for hit in range(len(starts)):
        trace = samples[starts[hit] : starts[hit] + lengths[hit]]
        if len(trace) == 0:
            continue
        channel = channels[hit % len(channels)]
        sign = channel.sign
        baseline, noise = _baseline(trace[: channel.baseline_samples], sign)
        extremes = _extremes(trace)
        height = _height(extremes, sign, baseline)
        gate = channel.pileup_gate_samples
        is_crystal = gate > 0

        level = channel.arrival_fraction * height
        if is_crystal:
            level = max(level, min(channel.min_arrival_level_adc, height))
        arrival = _crossing(trace, sign, baseline, level)

        if is_crystal:
            photoelectron_charge = channel.photoelectron_charge_adc * gain[hit]
            if afterglow_hz[hit] > 0 and arrival < channel.baseline_samples < len(trace):
                arrival = _arrival_past_afterglow(
                    trace, sign, baseline, level, arrival, channel.baseline_samples, photoelectron_charge
                )
            threshold = baseline + sign * channel.threshold_adc * gain[hit]
            _mark_regions(
                trace, sign, threshold, extremes, channel.widen_samples, beyond_scratch, inside_scratch
            )
            gate_charges = gate_scratch[: (len(trace) - 1) // gate + 1]
            values[CHARGE, hit] = _region_charge(trace, sign, baseline, inside_scratch, gate, gate_charges)
            flags[PILEUP, hit] = _crystal_pileup(gate_charges, int(arrival) // gate, photoelectron_charge)
        else:
            total_end = arrival + channel.total_gate_samples
            fast_end = arrival + channel.fast_gate_samples
            values[CHARGE, hit] = _gate_charge(trace, sign, baseline, arrival, total_end)
            values[FAST_CHARGE, hit] = _gate_charge(trace, sign, baseline, arrival, fast_end)
            flags[PILEUP, hit] = _tagger_pileup(trace, sign, baseline, height)

        values[BASELINE, hit] = baseline
        values[NOISE, hit] = noise
        values[HEIGHT, hit] = height
        values[DEPTH, hit] = extremes.high - extremes.low - height
        values[ARRIVAL, hit] = arrival * channel.sample_ns
        flags[SATURATED, hit] = _is_saturated(extremes, sign, channel.adc_max, baseline, noise)


@kernel
def correct_charges(
    lengths: np.ndarray, channels: np.ndarray, gain: np.ndarray, afterglow_hz: np.ndarray, values: np.ndarray
) -> None:
    """Corrects the charges in `values` for gain and afterglow (docs/conditions.md, equation 11)."""
    for hit in range(len(lengths)):
        if values[CHARGE, hit] > 0:
            channel = channels[hit % len(channels)]
            afterglow_adc = afterglow_hz[hit] * channel.afterglow_adc_per_hz * lengths[hit]
            values[CHARGE, hit] = max(values[CHARGE, hit] / gain[hit] - afterglow_adc, _MIN_CHARGE_ADC)


@kernel
def find_earliest(
    arrival_ns: np.ndarray, charge: np.ndarray, length: np.ndarray, earliest_ns: np.ndarray
) -> None:
    """Fills `earliest_ns` with the first arrival among the PMTs with charge, or else those with a trace.

    The inputs are by (event, PMT). An event without any trace keeps the value that it has.
    """
    for event in range(len(earliest_ns)):
        best_rank = 0
        for pmt in range(length.shape[1]):
            if not length[event, pmt]:
                continue
            rank = 2 if charge[event, pmt] > 0 else 1
            if rank > best_rank or (rank == best_rank and arrival_ns[event, pmt] < earliest_ns[event]):
                best_rank = rank
                earliest_ns[event] = arrival_ns[event, pmt]


@kernel
def join_pmts(
    values: np.ndarray,
    flags: np.ndarray,
    length: np.ndarray,
    start_ns: np.ndarray,
    delay_ns: np.ndarray,
    photoelectron_charge_adc: np.ndarray,
    charge_pe: np.ndarray,
    first_sample_ns: np.ndarray,
    arrival_ns: np.ndarray,
    event_flags: np.ndarray,
) -> None:
    """Fills the last four arrays, which are fields of `Measured`, from what `measure_traces` found.

    `arrival_ns` and `event_flags` must start as zeros.
    """
    events, pmts = length.shape
    pmt_arrival_ns = np.empty((events, pmts))
    for event in range(events):
        for pmt in range(pmts):
            hit = event * pmts + pmt
            charge_pe[event, pmt] = values[CHARGE, hit] / photoelectron_charge_adc[pmt]
            pmt_arrival_ns[event, pmt] = start_ns[event, pmt] - delay_ns[pmt] + values[ARRIVAL, hit]
            event_flags[SATURATED, event] |= flags[SATURATED, hit]
            event_flags[PILEUP, event] |= flags[PILEUP, hit]
    find_earliest(pmt_arrival_ns, charge_pe, length, arrival_ns)
    for event in range(events):
        for pmt in range(pmts):
            first_sample_ns[event, pmt] = start_ns[event, pmt] - delay_ns[pmt] - arrival_ns[event]
