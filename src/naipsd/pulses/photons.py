"""Individual photoelectrons, from the traces of the crystal's PMTs.

A short filter turns the PMT's photoelectron into the narrowest Gaussian that the noise allows. The filtered
trace is cut into peaks at its valleys. A peak's centroid is its time, and its charge says how many
photoelectrons it holds: the expected number, given the PMT's gain spread and the light around it. A lone peak
so counts as one whatever its gain, and in a crowd the count tends to the charge.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import lgamma

import numpy as np

from naipsd.compiled import kernel, vector_kernel
from naipsd.pulses.containers import Photons, Traces
from naipsd.pulses.response import CrystalResponse, PmtResponse

# In noise widths of the filtered trace: the mean photoelectron's height that sharpening must leave, the
# height that makes a peak, the level at which it ends, and the depth of a valley that divides it.
_KEPT_HEIGHT_SIGMA, _PEAK_SIGMA, _EDGE_SIGMA, _VALLEY_SIGMA = 16.0, 4.5, 0.5, 2.0
# The same three as shares of that height, since a pulse between samples leaves a ripple even without noise.
_PEAK_SHARE, _EDGE_SHARE, _VALLEY_SHARE = 0.15, 0.02, 0.08
_NARROWEST_SAMPLES = 0.55
# In standard deviations of the Gaussian: photoelectrons closer than the first make one peak, and light
# that shows no valley is cut after the second.
_RESOLVED_WIDTHS, _LONGEST_WIDTHS = 3.3, 6.0
_CROWD_PE = 4.0  # less than this is never cut for its length
_NEIGHBOURHOOD_NS = 60.0
_TIMED_AT_SHARE = 0.3  # of a photoelectron's height, so that a lone first one is at about the arrival
# The table of counts: its steps in the chance that a peak holds one more, and in charge.
_CHANCE_STEPS, _STEPS_PER_PE, _TABLE_PE = 32, 16, 12


@dataclass(frozen=True)
class _Finder:
    """All that the kernels need of one PMT."""

    taps: np.ndarray  # raw samples to photoelectrons per sample
    levels: tuple[float, float, float]  # peak, edge, valley
    width_samples: float
    counts: np.ndarray  # (chance of one more, charge)


def _leading_edge(shape: np.ndarray) -> float:
    rising = np.concatenate([[0.0], shape[: shape.argmax() + 1]])
    level = _TIMED_AT_SHARE * rising[-1]
    below = np.flatnonzero(rising < level)[-1]
    return below - 1 + (level - rising[below]) / (rising[below + 1] - rising[below])


def _sharpening(shape: np.ndarray, noise_pe: float, width: float) -> tuple[np.ndarray, float]:
    """Least-squares taps that turn `shape` into a Gaussian on its leading edge, and that one's height."""
    reach = int(np.ceil(1 / shape.max() + 3 * width)) + 1
    # Row: a place of the filter along the pulse. Column: a tap.
    padded = np.pad(shape, 2 * reach)
    seen = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1)
    target = np.exp(-0.5 * ((np.arange(len(seen)) - reach - _leading_edge(shape)) / width) ** 2)
    # The mean shape is not known well enough to divide by its weakest frequencies.
    damping = noise_pe**2 + 1e-3 * shape @ shape
    taps = np.linalg.solve(seen.T @ seen + damping * np.eye(2 * reach + 1), seen.T @ target)
    taps /= taps.sum()
    return taps, float((seen @ taps).max())


def _count_table(spread: float) -> np.ndarray:
    """The mean number of photoelectrons in a peak: a geometric prior, and a gamma distribution of charge."""
    number = np.arange(1, 4 * _TABLE_PE)
    charge = (np.arange(_TABLE_PE * _STEPS_PER_PE)[:, None] + 0.5) / _STEPS_PER_PE
    chance = (np.arange(_CHANCE_STEPS)[:, None, None] + 0.5) / _CHANCE_STEPS
    order = number / spread**2
    log_odds = order * np.log(charge / spread**2) - [lgamma(value) for value in order]
    odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True)) * chance**number
    return odds @ number / odds.sum(axis=2)


@lru_cache(maxsize=8)
def _finder(pmt: PmtResponse) -> _Finder:
    shape = np.array(pmt.shape)
    noise_pe = max(pmt.noise_adc / pmt.charge_adc, 1e-6)
    own_width = 1 / (np.sqrt(2 * np.pi) * shape.max())
    widths = np.maximum(own_width * np.geomspace(0.4, 1.6, 15), _NARROWEST_SAMPLES)
    filters = [_sharpening(shape, noise_pe, width) for width in widths]
    clearness = [height / (noise_pe * np.linalg.norm(taps)) for taps, height in filters]
    chosen = int(np.argmax(np.minimum(clearness, min(_KEPT_HEIGHT_SIGMA, 0.97 * max(clearness)))))
    taps, height = filters[chosen]
    noise = height / clearness[chosen]
    levels = (
        max(_PEAK_SIGMA * noise, _PEAK_SHARE * height),
        max(_EDGE_SIGMA * noise, _EDGE_SHARE * height),
        max(_VALLEY_SIGMA * noise, _VALLEY_SHARE * height),
    )
    return _Finder(
        taps=(taps * pmt.readout.sign / pmt.charge_adc).astype(np.float32),
        levels=(float(levels[0]), float(levels[1]), float(levels[2])),
        width_samples=float(widths[chosen]),
        counts=_count_table(max(pmt.charge_spread, 0.1)),
    )


@vector_kernel
def _filter(
    trace: np.ndarray, baseline: float, taps: np.ndarray, padded: np.ndarray, filtered: np.ndarray
) -> None:
    reach, level = len(taps) // 2, np.float32(baseline)
    middle = padded[reach:]
    for index in range(len(trace)):
        middle[index] = np.float32(trace[index]) - level
        filtered[index] = 0
    for index in range(len(trace), len(trace) + reach):
        middle[index] = 0
    for tap in range(len(taps)):
        weight, shifted = taps[tap], padded[tap:]
        for index in range(len(trace)):
            filtered[index] += weight * shifted[index]


@kernel
def _peaks(
    filtered: np.ndarray,
    levels: tuple[float, float, float],
    longest: float,
    centroid: np.ndarray,
    charge: np.ndarray,
) -> int:
    """Fills `centroid`, in samples, and `charge`; returns how many. Uses up `filtered`."""
    peak_level, edge_level, valley_depth = levels
    found = index = free_from = 0
    while index < len(filtered):
        if not filtered[index] > peak_level:
            index += 1
            continue
        start = index
        while start > free_from and filtered[start - 1] > edge_level:
            start -= 1
        top = bottom = total = filtered[index]
        valley, stop, divided = index, index + 1, False
        while stop < len(filtered) and filtered[stop] > edge_level:
            value = filtered[stop]
            if min(top, value) > bottom + valley_depth and value > peak_level:
                stop, divided = valley + 1, True
                break
            if stop - start >= longest and total > _CROWD_PE and value > peak_level:
                break
            if value > top or value < bottom:
                top, bottom, valley = max(top, value), value, stop
            total += value
            stop += 1
        if divided:  # the two peaks share the sample between them
            filtered[valley] *= 0.5
        area = moment = 0.0
        for inside in range(start, stop):
            area += filtered[inside]
            moment += inside * filtered[inside]
        centroid[found], charge[found] = moment / area, area
        found += 1
        index, free_from = stop, stop - divided
    return found


@kernel
def _count(
    centroid: np.ndarray,
    charge: np.ndarray,
    neighbourhood: float,
    resolved: float,
    table: np.ndarray,
    count: np.ndarray,
) -> None:
    first = stop = 0
    around = 0.0
    for peak in range(len(centroid)):
        while stop < len(centroid) and centroid[stop] < centroid[peak] + neighbourhood:
            around += charge[stop]
            stop += 1
        while centroid[first] < centroid[peak] - neighbourhood:
            around -= charge[first]
            first += 1
        # One is added because the peak itself shows that there is light here.
        expected = (around - charge[peak] + 1) * resolved / (2 * neighbourhood)
        chance = 1 - 1 / (1 + expected * (1 + 0.5 * expected))  # close to 1 - exp(-expected)
        row = min(int(chance * _CHANCE_STEPS), _CHANCE_STEPS - 1)
        if charge[peak] < _TABLE_PE:
            count[peak] = table[row, int(charge[peak] * _STEPS_PER_PE)]
        else:
            count[peak] = table[row, -1] + charge[peak] - _TABLE_PE


@kernel
def _longer(values: np.ndarray, size: int) -> np.ndarray:
    longer = np.empty(size, np.float32)
    for index in range(len(values)):
        longer[index] = values[index]
    return longer


@kernel
def _find_in_pmt(
    raw: np.ndarray,
    pmt: int,
    length: np.ndarray,
    baseline: np.ndarray,
    first_sample_ns: np.ndarray,
    sample_ns: float,
    window_ns: float,
    taps: np.ndarray,
    levels: tuple[float, float, float],
    width: float,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    events, samples = raw.shape[0], raw.shape[2]
    padded, filtered = np.zeros(samples + len(taps), np.float32), np.empty(samples, np.float32)
    centroid, charge, number = np.empty(samples), np.empty(samples), np.empty(samples)
    offsets = np.zeros(events + 1, np.int64)
    time_ns, count = np.empty(32 * events, np.float32), np.empty(32 * events, np.float32)
    neighbourhood = max(_NEIGHBOURHOOD_NS / sample_ns, 4 * _RESOLVED_WIDTHS * width)
    kept = 0
    for event in range(events):
        used = length[event, pmt]
        _filter(raw[event, pmt, :used], baseline[event, pmt], taps, padded, filtered)
        found = _peaks(filtered[:used], levels, _LONGEST_WIDTHS * width, centroid, charge)
        _count(centroid[:found], charge, neighbourhood, _RESOLVED_WIDTHS * width, table, number)
        if kept + found > len(count):
            time_ns, count = _longer(time_ns, 2 * (kept + found)), _longer(count, 2 * (kept + found))
        for peak in range(found):
            time_ns[kept] = first_sample_ns[event, pmt] + centroid[peak] * sample_ns
            count[kept] = number[peak]
            kept += time_ns[kept] < window_ns
        offsets[event + 1] = kept
    return offsets, time_ns[:kept], count[:kept]


@kernel
def _merge(
    one: tuple[np.ndarray, np.ndarray, np.ndarray], other: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two PMTs' offsets, times and counts as one set, each event in time order."""
    (offsets_a, time_a, count_a), (offsets_b, time_b, count_b) = one, other
    offsets = np.zeros(len(offsets_a), np.int64)
    size = len(time_a) + len(time_b)
    time_ns, count = np.empty(size, np.float32), np.empty(size, np.float32)
    a = b = 0
    for event in range(1, len(offsets)):
        stop_a, stop_b = offsets_a[event], offsets_b[event]
        while a < stop_a or b < stop_b:
            if b == stop_b or (a < stop_a and time_a[a] <= time_b[b]):
                time_ns[a + b], count[a + b] = time_a[a], count_a[a]
                a += 1
            else:
                time_ns[a + b], count[a + b] = time_b[b], count_b[b]
                b += 1
        offsets[event] = a + b
    return offsets, time_ns, count


def find_photons(
    traces: Traces,
    baseline_adc: np.ndarray,
    first_sample_ns: np.ndarray,
    response: CrystalResponse,
    window_ns: float,
) -> Photons:
    """Every photoelectron from the start of the traces to `window_ns` after the arrival, in time order."""
    raw, length = np.ascontiguousarray(traces.raw), np.ascontiguousarray(traces.length, np.int32)
    merged = None
    for index, pmt in enumerate(response.pmts):
        finder = _finder(pmt)
        found = _find_in_pmt(
            raw,
            index,
            length,
            np.ascontiguousarray(baseline_adc, np.float64),
            np.ascontiguousarray(first_sample_ns, np.float64),
            float(response.sample_ns),
            float(window_ns),
            finder.taps,
            finder.levels,
            finder.width_samples,
            finder.counts,
        )
        merged = found if merged is None else _merge(merged, found)
    assert merged is not None
    return Photons(*merged)
