"""The kernels that find where a pulse starts and sum its charge in slices of time.

See docs/search-method.md, "Start and slices". Samples are rounded to integer *units*, a sixteenth of the
PMT's noise each, because the compiler vectorises sums of integers and not sums of floats. The explicit
32-bit types serve the same end.
"""

import numpy as np

from naipsd.core.compiled import kernel

# The last axis of `sums`.
POSITIVE_CHARGE = 0
NEGATIVE_CHARGE = 1
SQUARED_STEPS = 2

# A choice: fine enough that rounding is far below the noise.
_UNITS_PER_NOISE = 16
# A choice: the least noise, in photoelectron heights, so that a noiseless trace still has a unit.
_MIN_NOISE_HEIGHTS = 1e-3
# Samples are clipped here, so that the difference of two fits a 32-bit integer with room to spare.
_MAX_UNITS = 2**26

# Choices, in standard deviations of the noise. The zero-suppression threshold is lower where photoelectrons
# cannot be counted, since they do not stand clear of the noise there.
_COUNTED_THRESHOLD_SIGMA = 3.0
_UNCOUNTED_THRESHOLD_SIGMA = 2.0
_NEGATIVE_THRESHOLD_SIGMA = 4.5

# Choices. Once this fraction of the light has come, a peak is an afterpulse if it is higher than so many
# photoelectron heights plus a multiple of the light that is expected in a sample.
_TAIL_FROM_FRACTION = 0.55
_AFTERPULSE_HEIGHTS = 1.5
_AFTERPULSE_TIMES_EXPECTED = 3.0


@kernel
def _to_units(trace: np.ndarray, baseline_adc: float, units_per_adc: float, units: np.ndarray) -> None:
    """Fills `units` with the trace above its baseline."""
    baseline = np.float32(baseline_adc)
    scale = np.float32(units_per_adc)
    limit = np.float32(_MAX_UNITS)
    for index in range(len(trace)):
        value = scale * (np.float32(trace[index]) - baseline)
        value = value if value < limit else limit
        value = value if value > -limit else -limit
        units[index] = np.int32(value)


@kernel
def _suppress_noise(units: np.ndarray, threshold_units: int, light: np.ndarray) -> None:
    """Fills `light` with the samples of either sign that are beyond the threshold, and 0 for the rest."""
    threshold = np.int32(threshold_units)
    for index in range(len(units)):
        light[index] = units[index] if np.int32(abs(units[index])) > threshold else np.int32(0)
    for index in range(len(units), len(light)):
        light[index] = 0


@kernel
def _net_and_negative(light: np.ndarray) -> tuple[float, float]:
    """The sum of all samples, and minus the sum of the clearly negative ones."""
    net = np.int64(0)
    lowest = np.int32(0)
    for index in range(len(light)):
        net += light[index]
        lowest = min(lowest, light[index])

    threshold = np.int32(-_NEGATIVE_THRESHOLD_SIGMA * _UNITS_PER_NOISE)
    negative = np.int64(0)
    if lowest < threshold:
        for index in range(len(light)):
            negative -= light[index] if light[index] < threshold else np.int32(0)
    return float(net), float(negative)


@kernel
def _squared_steps(units: np.ndarray, light: np.ndarray) -> float:
    """The sum of the squared steps up or down to each sample that has light."""
    next_units = units[1:]
    next_light = light[1:]
    total = np.uint64(0)
    for index in range(len(next_units)):
        has_light = np.int32(next_light[index] != 0)
        step = np.uint32(abs(np.int32(next_units[index] - units[index])) * has_light)
        total += np.uint64(step) * np.uint64(step)
    return float(total)


@kernel
def _sum_pmts(
    light: np.ndarray, first_sample: np.ndarray, pe_per_unit: np.ndarray, origin: int, summed_pe: np.ndarray
) -> None:
    """Fills `summed_pe` with the charge of all PMTs, on one time axis that begins at the sample `origin`."""
    for index in range(len(summed_pe)):
        summed_pe[index] = 0
    for pmt in range(len(light)):
        source = light[pmt, max(origin - first_sample[pmt], 0) :]
        target = summed_pe[max(first_sample[pmt] - origin, 0) :]
        scale = np.float32(pe_per_unit[pmt])
        for index in range(min(len(source), len(target))):
            target[index] += scale * np.float32(source[index])


@kernel
def _start_sample(summed_pe: np.ndarray, total_pe: float, fraction_per_sample: float) -> int:
    """The CUSUM change point: where the charge is furthest behind a steady rate (equation 1)."""
    start = 0
    greatest_deficit = -np.inf
    so_far_pe = 0.0
    for sample in range(len(summed_pe)):
        deficit = fraction_per_sample * total_pe * sample - so_far_pe
        if deficit > greatest_deficit:
            start = sample
            greatest_deficit = deficit
        so_far_pe += summed_pe[sample]
        if so_far_pe >= total_pe / 2:
            break
    return start


@kernel
def _slice_charge(light: np.ndarray, expected: float, photoelectron: float, height: float) -> float:
    """The sum of a slice, in which an afterpulse counts as one photoelectron.

    `expected` is the usual light in one sample, or 0 where no afterpulse is looked for. `photoelectron` and
    `height` are the charge and the height of one. All are in units.
    """
    total = np.int64(0)
    highest = np.int32(0)
    for index in range(len(light)):
        total += light[index]
        highest = max(highest, light[index])
    charge = float(total)
    threshold = _AFTERPULSE_HEIGHTS * height + _AFTERPULSE_TIMES_EXPECTED * expected
    if not (expected > 0 and highest > threshold):
        return charge

    index = 0
    while index < len(light):
        if light[index] > threshold:
            # The afterpulse is the whole run of positive samples around this one.
            first = index
            while first > 0 and light[first - 1] > 0:
                first -= 1
            index = first
            afterpulse = np.int64(0)
            while index < len(light) and light[index] > 0:
                afterpulse += light[index]
                index += 1
            charge -= max(afterpulse - photoelectron - expected * (index - first), 0.0)
        index += 1
    return charge


@kernel
def _expected_in_tail(edges: np.ndarray, slice_fractions: np.ndarray, expected: np.ndarray) -> None:
    """Fills the tail's slices with the fraction of a pulse's charge that one sample usually holds."""
    emitted = 0.0
    for index in range(1, len(expected)):  # slice 0 lies before the start
        fraction = slice_fractions[index - 1]
        emitted += fraction
        if emitted > _TAIL_FROM_FRACTION:
            expected[index] = fraction / (edges[index + 1] - edges[index])


@kernel
def fill_profiles(
    raw: np.ndarray,
    length: np.ndarray,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    gain: np.ndarray,
    sample_ns: float,
    sign: np.ndarray,
    noise_adc: np.ndarray,
    height_adc: np.ndarray,
    charge_adc: np.ndarray,
    counted: bool,
    edges: np.ndarray,
    slice_fractions: np.ndarray,
    start_fraction_per_sample: float,
    slices: np.ndarray,
    sums: np.ndarray,
    start_ns: np.ndarray,
) -> None:
    """Fills the last three arguments, which are the fields of `Profiles`.

    `raw` is (events, PMTs, samples), and the next four are (events, PMTs). `sign` to `charge_adc` describe
    each PMT and its photoelectron. `edges` are in samples from the start.
    """
    events, pmts, width = raw.shape
    threshold_sigma = _COUNTED_THRESHOLD_SIGMA if counted else _UNCOUNTED_THRESHOLD_SIGMA
    threshold_units = int(_UNITS_PER_NOISE * threshold_sigma)
    expected_fraction = np.zeros(len(edges) - 1)
    if counted:
        _expected_in_tail(edges, slice_fractions, expected_fraction)

    # These are filled anew for each event.
    units = np.empty(width, np.int32)
    light = np.empty((pmts, width), np.int32)
    pe_per_unit = np.zeros(pmts)
    first_sample = np.empty(pmts, np.int64)
    summed_buffer = np.empty(2 * width, np.float32)

    for event in range(events):
        total_pe = 0.0
        for pmt in range(pmts):
            adc_per_unit = max(noise_adc[pmt], _MIN_NOISE_HEIGHTS * height_adc[pmt]) / _UNITS_PER_NOISE
            pe_per_unit[pmt] = adc_per_unit / charge_adc[pmt] / gain[event, pmt]
            first_sample[pmt] = np.floor(first_sample_ns[event, pmt] / sample_ns + 1e-6)

            samples = length[event, pmt]
            _to_units(raw[event, pmt, :samples], baseline_adc[event, pmt], sign[pmt] / adc_per_unit, units)
            _suppress_noise(units[:samples], threshold_units, light[pmt])
            net, negative = _net_and_negative(light[pmt])
            steps = _squared_steps(units[:samples], light[pmt])
            sums[event, pmt, POSITIVE_CHARGE] = max(net + negative, 0.0) * pe_per_unit[pmt]
            sums[event, pmt, NEGATIVE_CHARGE] = negative * pe_per_unit[pmt]
            sums[event, pmt, SQUARED_STEPS] = steps * pe_per_unit[pmt] ** 2
            total_pe += net * pe_per_unit[pmt]

        # The start is looked for within one trace length of the event's arrival, which is sample 0.
        origin = max(first_sample.min(), -width)
        summed_pe = summed_buffer[: max(width - origin, 0)]
        _sum_pmts(light, first_sample, pe_per_unit, origin, summed_pe)
        start = origin + _start_sample(summed_pe, total_pe, start_fraction_per_sample)
        start_ns[event] = start * sample_ns

        for pmt in range(pmts):
            start_in_trace = start - first_sample[pmt]
            units_per_pe = 1 / pe_per_unit[pmt]
            height = height_adc[pmt] / charge_adc[pmt] * units_per_pe
            for index in range(len(edges) - 1):
                begin = max(start_in_trace + edges[index], 0)
                end = max(start_in_trace + edges[index + 1], 0)
                expected = total_pe * expected_fraction[index] * units_per_pe
                charge = _slice_charge(light[pmt, begin:end], expected, units_per_pe, height)
                slices[event, pmt, index] = charge * pe_per_unit[pmt]
