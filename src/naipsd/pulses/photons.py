"""Individual photoelectrons, from the traces of the crystal's PMTs.

A short filter turns the PMT's photoelectron into the narrowest Gaussian that the noise allows. The filtered
trace is cut into peaks at its valleys. A peak's centroid is its time. Its count is the expected number of
photoelectrons, given its charge, its sharpness and the light around it: one for a lone, sharp peak whatever
its gain, and in a crowd the charge.
"""

from functools import reduce

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Photons, Traces
from naipsd.pulses.photon_finder import finder_for
from naipsd.pulses.response import CrystalResponse

_CROWD_PE = 4.0  # a peak with less is never cut for its length, nor taken as a sign of bright light
_TAPS_AT_ONCE = 5
_CENTROID, _CHARGE, _SHARPNESS = range(3)
_TIME, _COUNT, _SIZE, _LIKELIHOOD = range(4)  # of an entry, in the order of `Photons`

Limits = tuple[float, float, float, float, float]
Scales = tuple[float, float, float, float]
Tables = tuple[np.ndarray, np.ndarray]  # counts and likelihoods
Entries = tuple[np.ndarray, np.ndarray]  # offsets, and a row for each peak


@kernel
def _filter(
    trace: np.ndarray, baseline: float, taps: np.ndarray, padded: np.ndarray, filtered: np.ndarray
) -> None:
    """`padded` is room to work in, and starts with zeros; `taps` has a row for each pass."""
    level = np.float32(baseline)
    for index in range(len(trace)):
        padded[np.uint64(index + taps.size // 2)] = np.float32(trace[index]) - level
        filtered[index] = 0
    for index in range(len(trace) + taps.size // 2, len(trace) + taps.size):
        padded[index] = 0
    for group in range(len(taps)):
        a, b, c, d, e = taps[group, 0], taps[group, 1], taps[group, 2], taps[group, 3], taps[group, 4]
        at = padded[group * _TAPS_AT_ONCE :]
        for index in range(len(trace)):
            filtered[index] += (
                a * at[index] + b * at[index + 1] + c * at[index + 2] + d * at[index + 3] + e * at[index + 4]
            )


@kernel
def _peaks(filtered: np.ndarray, samples: int, limits: Limits, peaks: np.ndarray) -> int:
    """Fills rows of `peaks` and returns how many. Uses up `filtered`, which has room for one more sample."""
    peak_level, edge_level, valley_depth = np.float32(limits[0]), np.float32(limits[1]), np.float32(limits[2])
    least_charge_pe, longest = limits[3], limits[4]
    found = index = free_from = 0
    while True:
        # A last sample that ends each search spares a test at every sample; unsigned indices spare another.
        filtered[samples] = np.inf
        while filtered[np.uint64(index)] < peak_level:
            index += 1
        if index == samples:
            return found
        filtered[samples] = 0
        start = index
        while start > free_from and filtered[np.uint64(start - 1)] > edge_level:
            start -= 1
        top = bottom = total = filtered[index]
        valley, stop, divided = index, index + 1, False
        while filtered[np.uint64(stop)] > edge_level:
            value = filtered[np.uint64(stop)]
            if (min(top, value) > bottom + valley_depth) & (value > peak_level):
                stop, divided = valley + 1, True
                filtered[valley] *= np.float32(0.5)  # the two peaks share the sample between them
                break
            if (stop - start >= longest) & (total > _CROWD_PE) & (value > peak_level):
                break
            if (value > top) | (value < bottom):
                top, bottom, valley = max(top, value), value, stop
            total += value
            stop += 1
        charge = moment = squares = 0.0
        for inside in range(start, stop):
            value = filtered[np.uint64(inside)]
            charge += value
            moment += inside * value
            squares += value * value
        peaks[found, _CENTROID], peaks[found, _CHARGE] = moment / charge, charge
        peaks[found, _SHARPNESS] = squares / charge**2
        found += least_charge_pe < charge < np.inf
        index, free_from = stop, stop - divided


@kernel
def _count(peaks: np.ndarray, found: int, tables: Tables, scales: Scales, entries: np.ndarray) -> None:
    counts, log_likelihoods = tables
    neighbourhood, squared_rows_per_pe, steps_per_sharpness, steps_per_pe = scales
    rows, sharpnesses, charges = counts.shape
    first = stop = 0
    around = 1.0  # the peak itself shows that there is light here
    for peak in range(found):
        centroid, charge = peaks[peak, _CENTROID], peaks[peak, _CHARGE]
        while stop < found and peaks[stop, _CENTROID] < centroid + neighbourhood:
            around += peaks[stop, _CHARGE]
            stop += 1
        while peaks[first, _CENTROID] < centroid - neighbourhood:
            around -= peaks[first, _CHARGE]
            first += 1
        row = int(min(np.sqrt(max(around - min(charge, _CROWD_PE), 0.0) * squared_rows_per_pe), rows - 1))
        sharpness = int(min(peaks[peak, _SHARPNESS] * steps_per_sharpness, sharpnesses - 1))
        step = int(min(charge * steps_per_pe, charges - 1))
        entries[peak, _COUNT] = counts[row, sharpness, step] + max(charge - charges / steps_per_pe, 0.0)
        entries[peak, _SIZE], entries[peak, _LIKELIHOOD] = charge, log_likelihoods[row, sharpness, step]


@kernel
def _copy_entry(source: np.ndarray, row: int, target: np.ndarray, place: int) -> None:
    for column in range(4):
        target[place, column] = source[row, column]


@kernel
def _find_in_pmt(
    raw: np.ndarray,
    pmt: int,
    length: np.ndarray,
    baseline: np.ndarray,
    first_sample_ns: np.ndarray,
    gain: np.ndarray,
    sample_ns: float,
    window_ns: float,
    taps: np.ndarray,
    limits: Limits,
    tables: Tables,
    scales: Scales,
) -> Entries:
    events, samples = raw.shape[0], raw.shape[2]
    padded, filtered = np.zeros(samples + taps.size, np.float32), np.empty(samples + 1, np.float32)
    peaks = np.empty((samples + 1, 3))
    offsets = np.zeros(events + 1, np.int64)
    entries = np.empty((32 * events, 4), np.float32)
    kept = 0
    for event in range(events):
        trace = raw[event, pmt, : length[event, pmt]]
        _filter(trace, baseline[event, pmt], taps, padded, filtered)
        found = _peaks(filtered, len(trace), limits, peaks)
        if kept + found > len(entries):
            longer = np.empty((2 * (kept + found), 4), np.float32)
            for row in range(kept):
                _copy_entry(entries, row, longer, row)
            entries = longer
        for peak in range(found):
            peaks[peak, _CHARGE] /= gain[event, pmt]
        _count(peaks, found, tables, scales, entries[kept:])
        for peak in range(found):
            entries[kept, _TIME] = first_sample_ns[event, pmt] + peaks[peak, _CENTROID] * sample_ns
            kept += entries[kept, _TIME] < window_ns
        offsets[event + 1] = kept
    return offsets, entries[:kept]


@kernel
def _merge(one: Entries, other: Entries) -> Entries:
    """Two PMTs' offsets and entries as one set, each event in time order."""
    (offsets_a, of_a), (offsets_b, of_b) = one, other
    offsets, entries = np.zeros(len(offsets_a), np.int64), np.empty((len(of_a) + len(of_b), 4), np.float32)
    a = b = 0
    for event in range(1, len(offsets)):
        stop_a, stop_b = offsets_a[event], offsets_b[event]
        while a < stop_a or b < stop_b:
            if b == stop_b or (a < stop_a and of_a[a, _TIME] <= of_b[b, _TIME]):
                _copy_entry(of_a, a, entries, a + b)
                a += 1
            else:
                _copy_entry(of_b, b, entries, a + b)
                b += 1
        offsets[event] = a + b
    return offsets, entries


def _in_groups(taps: np.ndarray) -> np.ndarray:
    """With zeros at both ends, so that the middle tap stays in the middle."""
    size = -(-len(taps) // _TAPS_AT_ONCE) * _TAPS_AT_ONCE
    before = size // 2 - len(taps) // 2
    return np.pad(taps, (before, size - len(taps) - before)).reshape(-1, _TAPS_AT_ONCE)


def find_photons(
    traces: Traces,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    response: CrystalResponse,
    window_ns: float,
) -> Photons:
    """Every photoelectron from the start of the traces to `window_ns` after the arrival, in time order."""
    finders = [finder_for(pmt, float(response.sample_ns)) for pmt in response.pmts]
    raw = np.ascontiguousarray(traces.raw)
    found = [
        _find_in_pmt(
            raw,
            pmt,
            np.ascontiguousarray(traces.length, np.int32),
            np.ascontiguousarray(baseline_adc, np.float64),
            np.ascontiguousarray(first_sample_ns, np.float64),
            traces.gains,
            float(response.sample_ns),
            float(window_ns),
            _in_groups(finder.taps),
            (
                finder.peak_level,
                finder.edge_level,
                finder.valley_depth,
                finder.least_charge_pe,
                finder.longest,
            ),
            (finder.counts, finder.log_likelihoods),
            (
                finder.neighbourhood,
                finder.squared_rows_per_pe,
                finder.steps_per_sharpness,
                finder.steps_per_pe,
            ),
        )
        for pmt, finder in enumerate(finders)
    ]
    offsets, entries = reduce(_merge, found)
    return Photons(offsets, *entries.T.copy())
