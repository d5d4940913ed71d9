"""Individual photoelectrons, from the traces of the crystal's PMTs.

A short filter turns the PMT's photoelectron into the narrowest Gaussian that the noise allows. The filtered
trace is cut into peaks at its valleys. A peak's centroid is its time. Its count is the expected number of
photoelectrons, given its charge, its sharpness and the light around it: one for a lone, sharp peak whatever
its gain, and in a crowd the charge.
"""

from functools import lru_cache, reduce

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Photons, Traces
from naipsd.pulses.photon_finder import finder_for
from naipsd.pulses.response import CrystalResponse, PmtResponse

_CROWD_PE = 4.0  # a peak with less is never cut for its length, nor taken as a sign of bright light
_TAPS_AT_ONCE = 5
_USUAL_PEAKS = 64  # in a trace; only the room that is made at first
_CENTROID, _CHARGE, _SHARPNESS = range(3)
_TIME, _COUNT, _SIZE, _LIKELIHOOD = range(4)  # of an entry, in the order of `Photons`

Limits = tuple[float, float, float, float, float]
Scales = tuple[float, float, float, float]
Tables = tuple[np.ndarray, np.ndarray]  # counts and likelihoods
Entries = tuple[np.ndarray, np.ndarray]  # offsets, and a column for each peak, which may have room to spare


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
def _count(
    peaks: np.ndarray, found: int, tables: Tables, scales: Scales, entries: np.ndarray, at: int
) -> None:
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
        row = int(min(np.sqrt(max(around - min(charge, _CROWD_PE), 0.0) * squared_rows_per_pe), rows - 1.0))
        sharpness = int(min(peaks[peak, _SHARPNESS] * steps_per_sharpness, sharpnesses - 1.0))
        step = int(min(charge * steps_per_pe, charges - 1.0))
        entries[_COUNT, at + peak] = counts[row, sharpness, step] + max(charge - charges / steps_per_pe, 0.0)
        entries[_SIZE, at + peak], entries[_LIKELIHOOD, at + peak] = (
            charge,
            log_likelihoods[row, sharpness, step],
        )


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
    room: np.ndarray,
    peaks: np.ndarray,
    first: int,
    offsets: np.ndarray,
    entries: np.ndarray,
) -> int:
    """Fills `offsets` and `entries` from the event `first` on. Returns the event at which they are full."""
    padded, filtered = room[0], room[1]
    for event in range(first, len(raw)):
        trace, kept = raw[event, pmt, : length[event, pmt]], offsets[event]
        _filter(trace, baseline[event, pmt], taps, padded, filtered)
        found = _peaks(filtered, len(trace), limits, peaks)
        if kept + found > entries.shape[1]:
            return event
        for peak in range(found):
            peaks[peak, _CHARGE] /= gain[event, pmt]
        _count(peaks, found, tables, scales, entries, kept)
        for peak in range(found):
            entries[_TIME, kept] = first_sample_ns[event, pmt] + peaks[peak, _CENTROID] * sample_ns
            kept += entries[_TIME, kept] < window_ns
        offsets[event + 1] = kept
    return len(raw)


@kernel
def _interleave(
    offsets_a: np.ndarray, of_a: np.ndarray, offsets_b: np.ndarray, of_b: np.ndarray, entries: np.ndarray
) -> None:
    for event in range(len(offsets_a) - 1):
        a, b, stop_a, stop_b = offsets_a[event], offsets_b[event], offsets_a[event + 1], offsets_b[event + 1]
        while a < stop_a or b < stop_b:
            takes_a = b == stop_b or (a < stop_a and of_a[_TIME, a] <= of_b[_TIME, b])
            for row in range(4):
                entries[row, a + b] = of_a[row, a] if takes_a else of_b[row, b]
            a += takes_a
            b += not takes_a


def _merge(one: Entries, other: Entries) -> Entries:
    """Two PMTs' entries as one set, each event in time order."""
    offsets = one[0] + other[0]
    entries = np.empty((4, offsets[-1]), np.float32)
    _interleave(*one, *other, entries)
    return offsets, entries


def _in_groups(taps: np.ndarray) -> np.ndarray:
    """With zeros at both ends, so that the middle tap stays in the middle."""
    size = -(-len(taps) // _TAPS_AT_ONCE) * _TAPS_AT_ONCE
    before = size // 2 - len(taps) // 2
    return np.pad(taps, (before, size - len(taps) - before)).reshape(-1, _TAPS_AT_ONCE)


@lru_cache(maxsize=8)
def _search_of(pmt: PmtResponse, sample_ns: float) -> tuple[np.ndarray, Limits, Tables, Scales]:
    finder = finder_for(pmt, sample_ns)
    return (
        _in_groups(finder.taps),
        (finder.peak_level, finder.edge_level, finder.valley_depth, finder.least_charge_pe, finder.longest),
        (finder.counts, finder.log_likelihoods),
        (finder.neighbourhood, finder.squared_rows_per_pe, finder.steps_per_sharpness, finder.steps_per_pe),
    )


def find_photons(
    traces: Traces,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    response: CrystalResponse,
    window_ns: float,
) -> Photons:
    """Every photoelectron from the start of the traces to `window_ns` after the arrival, in time order."""
    raw, sample_ns = np.ascontiguousarray(traces.raw), float(response.sample_ns)
    events, _, samples = raw.shape
    placed = (
        np.ascontiguousarray(traces.length, np.int32),
        np.ascontiguousarray(baseline_adc, float),
        np.ascontiguousarray(first_sample_ns, float),
        traces.gains,
        sample_ns,
        float(window_ns),
    )
    peaks, found = np.empty((samples + 1, 3)), []
    for index, pmt in enumerate(response.pmts):
        search = _search_of(pmt, sample_ns)
        room = np.zeros((2, samples + search[0].size), np.float32)
        offsets = np.zeros(events + 1, np.int64)
        entries, done = np.empty((4, _USUAL_PEAKS * events + samples), np.float32), 0
        while (
            done := _find_in_pmt(raw, index, *placed, *search, room, peaks, done, offsets, entries)
        ) < events:
            entries = np.concatenate([entries, np.empty_like(entries)], axis=1)
        found.append((offsets, entries))
    offsets, entries = reduce(_merge, found)
    entries = np.ascontiguousarray(entries[:, : offsets[-1]])
    return Photons(offsets, entries[_TIME], entries[_COUNT], entries[_SIZE], entries[_LIKELIHOOD])
