"""Individual photoelectrons, from the traces of the crystal's PMTs.

A filter turns the PMT's photoelectron into the narrowest Gaussian that the noise allows. The filtered
trace is cut into peaks at its valleys. A peak's centroid is its time. Its count is the expected number of
photoelectrons, given its charge, its sharpness and the light around it: one for a lone, sharp peak whatever
its gain, and in a crowd the charge. See docs/photoelectron.md, equations 12 to 14.

The kernels index with unsigned integers, which need no test for counting from the end.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Photons, Traces
from naipsd.pulses.count_tables import CountTables
from naipsd.pulses.photon_finder import PeakLimits, TableScales, finder_for
from naipsd.pulses.response import CrystalResponse

# A choice: a peak with less is never cut for its length, nor taken as a sign of bright light.
_CROWD_PE = 4.0
_USUAL_PEAKS_PER_TRACE = 64  # only sets the room that is made at first

# The columns of the scratch array `peaks`, which has a row for each peak of one trace.
_PEAK_COLUMNS = 3
_CENTROID, _CHARGE, _SHARPNESS = range(_PEAK_COLUMNS)
# The rows of the array `entries`, which has a column for each peak of all events.
_ENTRY_ROWS = 4
_TIME_NS, _COUNT, _CHARGE_PE, _LOG_LIKELIHOOD = range(_ENTRY_ROWS)


class _Found(NamedTuple):
    offsets: np.ndarray  # as in `Photons`
    entries: np.ndarray  # may have columns to spare


@kernel
def _filter(
    trace: np.ndarray,
    baseline_adc: float,
    taps: np.ndarray,
    taps_before: int,
    padded: np.ndarray,
    filtered: np.ndarray,
) -> None:
    """Fills `filtered`. `taps` has a row for each pass, and `padded` is scratch space that starts with 0."""
    baseline = np.float32(baseline_adc)
    for index in range(len(trace)):
        padded[np.uint64(index + taps_before)] = np.float32(trace[index]) - baseline
        filtered[index] = 0
    for index in range(len(trace) + taps_before, len(trace) + taps.size):
        padded[index] = 0
    for group in range(len(taps)):
        tap_0 = taps[group, 0]
        tap_1 = taps[group, 1]
        tap_2 = taps[group, 2]
        tap_3 = taps[group, 3]
        tap_4 = taps[group, 4]
        if tap_0 == tap_1 == tap_2 == tap_3 == tap_4 == 0:
            continue
        shifted = padded[group * taps.shape[1] :]
        for index in range(len(trace)):
            filtered[index] += (
                tap_0 * shifted[index]
                + tap_1 * shifted[index + 1]
                + tap_2 * shifted[index + 2]
                + tap_3 * shifted[index + 3]
                + tap_4 * shifted[index + 4]
            )


@kernel
def _cut_into_peaks(filtered: np.ndarray, samples: int, limits: PeakLimits, peaks: np.ndarray) -> int:
    """Fills rows of `peaks`, and gives their number. It alters `filtered`, which needs one spare sample."""
    peak_level = np.float32(limits.peak_level)
    edge_level = np.float32(limits.edge_level)
    valley_depth = np.float32(limits.valley_depth)
    found = 0
    index = 0
    first_unused = 0
    while True:
        # Go to the next sample above the peak level. The spare sample is a sentinel that ends each search.
        filtered[samples] = np.inf
        while filtered[np.uint64(index)] < peak_level:
            index += 1
        if index == samples:
            return found
        filtered[samples] = 0

        # The peak starts where the trace rose above the edge level.
        start = index
        while start > first_unused and filtered[np.uint64(start - 1)] > edge_level:
            start -= 1

        # It stops at the edge level, at a valley, or when it has grown too long.
        top = filtered[index]
        lowest_since_top = top
        valley = index
        total = top
        stop = index + 1
        ends_in_valley = False
        while filtered[np.uint64(stop)] > edge_level:
            value = filtered[np.uint64(stop)]
            is_high = value > peak_level
            if is_high & (min(top, value) > lowest_since_top + valley_depth):
                stop = valley + 1
                ends_in_valley = True
                filtered[valley] *= np.float32(0.5)  # each of the two peaks gets half of this sample
                break
            if is_high & (stop - start >= limits.max_samples) & (total > _CROWD_PE):
                break
            if (value > top) | (value < lowest_since_top):
                top = max(top, value)
                lowest_since_top = value
                valley = stop
            total += value
            stop += 1

        charge = 0.0
        first_moment = 0.0
        squares = 0.0
        for sample in range(start, stop):
            value = filtered[np.uint64(sample)]
            charge += value
            first_moment += sample * value
            squares += value * value
        peaks[found, _CENTROID] = first_moment / charge
        peaks[found, _CHARGE] = charge
        peaks[found, _SHARPNESS] = squares / charge**2
        found += limits.min_charge_pe < charge < np.inf  # otherwise the next peak overwrites this one
        index = stop
        first_unused = stop - ends_in_valley


@kernel
def _look_up_counts(
    peaks: np.ndarray,
    found: int,
    tables: CountTables,
    scales: TableScales,
    entries: np.ndarray,
    first_entry: int,
) -> None:
    """Fills all but the time of one trace's `entries`."""
    rate_bins, sharpness_bins, charge_bins = tables.counts.shape
    table_end_pe = charge_bins / scales.bins_per_pe
    # The peaks from `first` to before `stop` lie in the neighbourhood of the current one.
    first = 0
    stop = 0
    nearby_pe = 1.0  # the peak itself shows that there is light here
    for peak in range(found):
        centroid = peaks[peak, _CENTROID]
        charge_pe = peaks[peak, _CHARGE]
        while stop < found and peaks[stop, _CENTROID] < centroid + scales.neighbourhood_samples:
            nearby_pe += peaks[stop, _CHARGE]
            stop += 1
        while peaks[first, _CENTROID] < centroid - scales.neighbourhood_samples:
            nearby_pe -= peaks[first, _CHARGE]
            first += 1
        other_light_pe = max(nearby_pe - min(charge_pe, _CROWD_PE), 0.0)
        rate_bin = int(min(np.sqrt(other_light_pe * scales.squared_rate_bins_per_pe), rate_bins - 1.0))
        sharpness_bin = int(min(peaks[peak, _SHARPNESS] * scales.bins_per_sharpness, sharpness_bins - 1.0))
        charge_bin = int(min(charge_pe * scales.bins_per_pe, charge_bins - 1.0))

        entry = first_entry + peak
        beyond_table_pe = max(charge_pe - table_end_pe, 0.0)
        entries[_COUNT, entry] = tables.counts[rate_bin, sharpness_bin, charge_bin] + beyond_table_pe
        entries[_CHARGE_PE, entry] = charge_pe
        entries[_LOG_LIKELIHOOD, entry] = tables.log_likelihoods[rate_bin, sharpness_bin, charge_bin]


@kernel
def _search_events(
    raw: np.ndarray,
    pmt: int,
    length: np.ndarray,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    gain: np.ndarray,
    sample_ns: float,
    window_ns: float,
    taps: np.ndarray,
    taps_before: int,
    limits: PeakLimits,
    tables: CountTables,
    scales: TableScales,
    first_event: int,
    offsets: np.ndarray,
    entries: np.ndarray,
) -> int:
    """Fills `offsets` and `entries` from `first_event` on. Gives the first event that did not fit in."""
    samples = raw.shape[2]
    padded = np.zeros(samples + taps.size, np.float32)
    filtered = np.zeros(samples + 1, np.float32)
    peaks = np.empty((samples + 1, _PEAK_COLUMNS))
    for event in range(first_event, len(raw)):
        trace = raw[event, pmt, : length[event, pmt]]
        _filter(trace, baseline_adc[event, pmt], taps, taps_before, padded, filtered)
        found = _cut_into_peaks(filtered, len(trace), limits, peaks)
        entry = offsets[event]
        if entry + found > entries.shape[1]:
            return event
        for peak in range(found):
            peaks[peak, _CHARGE] /= gain[event, pmt]
        _look_up_counts(peaks, found, tables, scales, entries, entry)
        for peak in range(found):
            entries[_TIME_NS, entry] = first_sample_ns[event, pmt] + peaks[peak, _CENTROID] * sample_ns
            entry += entries[_TIME_NS, entry] < window_ns  # the peaks after the window are dropped
        offsets[event + 1] = entry
    return len(raw)


@kernel
def _interleave(
    offsets_a: np.ndarray,
    entries_a: np.ndarray,
    offsets_b: np.ndarray,
    entries_b: np.ndarray,
    merged: np.ndarray,
) -> None:
    """The merge step of a merge sort by time, for each event."""
    for event in range(len(offsets_a) - 1):
        a = offsets_a[event]
        b = offsets_b[event]
        stop_a = offsets_a[event + 1]
        stop_b = offsets_b[event + 1]
        while a < stop_a or b < stop_b:
            a_is_next = b == stop_b or (a < stop_a and entries_a[_TIME_NS, a] <= entries_b[_TIME_NS, b])
            for row in range(_ENTRY_ROWS):
                merged[row, a + b] = entries_a[row, a] if a_is_next else entries_b[row, b]
            a += a_is_next
            b += not a_is_next


def _merge(one: _Found, other: _Found) -> _Found:
    """Two PMTs' entries as one set, with each event in time order."""
    offsets = one.offsets + other.offsets
    entries = np.empty((_ENTRY_ROWS, offsets[-1]), np.float32)
    _interleave(one.offsets, one.entries, other.offsets, other.entries, entries)
    return _Found(offsets, entries)


def find_photons(
    traces: Traces,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    response: CrystalResponse,
    window_ns: float,
) -> Photons:
    """Every photoelectron from the start of the traces to `window_ns` after the arrival, in time order."""
    raw = np.ascontiguousarray(traces.raw)
    length = np.ascontiguousarray(traces.length, np.int32)
    baseline_adc = np.ascontiguousarray(baseline_adc, float)
    first_sample_ns = np.ascontiguousarray(first_sample_ns, float)
    sample_ns = float(response.sample_ns)
    events, _, samples = raw.shape

    by_pmt = []
    for index, pmt in enumerate(response.pmts):
        finder = finder_for(pmt, sample_ns)
        offsets = np.zeros(events + 1, np.int64)
        entries = np.empty((_ENTRY_ROWS, _USUAL_PEAKS_PER_TRACE * events + samples), np.float32)
        done = 0
        while done < events:
            done = _search_events(
                raw,
                index,
                length,
                baseline_adc,
                first_sample_ns,
                traces.gains,
                sample_ns,
                float(window_ns),
                finder.taps,
                finder.taps_before,
                finder.limits,
                finder.tables,
                finder.scales,
                done,
                offsets,
                entries,
            )
            if done < events:  # out of room, so double it
                entries = np.concatenate([entries, np.empty_like(entries)], axis=1)
        by_pmt.append(_Found(offsets, entries))

    found = reduce(_merge, by_pmt)
    entries = np.ascontiguousarray(found.entries[:, : found.offsets[-1]])
    return Photons(
        offsets=found.offsets,
        time_ns=entries[_TIME_NS],
        count=entries[_COUNT],
        charge_pe=entries[_CHARGE_PE],
        log_likelihood=entries[_LOG_LIKELIHOOD],
    )
