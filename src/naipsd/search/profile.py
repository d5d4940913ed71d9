"""How an event's charge lies in time in each PMT.

Nothing here needs counted photoelectrons or assumes a time scale: the slices come from the tagged pulses.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Rows, Traces
from naipsd.pulses.prepare import Measured
from naipsd.pulses.response import CrystalResponse

_SLICES = 16
# Samples count beyond so many noise widths: fewer where photoelectrons do not stand clear of the noise.
_COUNTED_SIGMA, _UNCOUNTED_SIGMA, _NEGATIVE_SIGMA = 3.0, 2.0, 4.5
# A pulse starts where light comes faster than this share of a usual pulse's pace over its first half.
_START_PACE = 0.25
# After this share of the light, so many photoelectron heights over a multiple of the usual is an afterpulse.
_TAIL_FROM, _BURST_HEIGHTS, _BURST_FACTOR = 0.55, 1.5, 3.0
_UNITS_PER_NOISE, _LEAST_NOISE = 16, 1e-3  # the last as a share of a photoelectron's height
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Profiles:
    """Charges are gain-matched, in the unit of `charge_pe`."""

    slices: np.ndarray  # (events, PMTs, slices); the first lies before the start
    sums: np.ndarray  # (events, PMTs, 3): positive charge, negative charge, squared steps between samples
    start_ns: np.ndarray  # from the event's arrival

    def __getitem__(self, rows: Rows) -> "Profiles":
        return Profiles(self.slices[rows], self.sums[rows], self.start_ns[rows])

    @classmethod
    def concatenate(cls, pieces: Sequence["Profiles"]) -> "Profiles":
        return cls(*map(np.concatenate, zip(*(vars(piece).values() for piece in pieces), strict=True)))


@kernel
def _in_units(trace: np.ndarray, baseline: float, scale: float, units: np.ndarray) -> None:
    """Whole units, because sums of integers vectorise and sums of floats do not."""
    level, up, most = np.float32(baseline), np.float32(scale), np.float32(2**26)
    for index in range(len(trace)):
        value = up * (np.float32(trace[index]) - level)
        value = value if value < most else most
        units[index] = np.int32(value if value > -most else -most)


@kernel
def _suppress(units: np.ndarray, least: int, light: np.ndarray) -> tuple[float, float, float]:
    """Fills `light` with what stands clear of the noise. Gives its sum, negative part and squared steps."""
    zero, clear, deep = np.int32(0), np.int32(least), np.int32(-_NEGATIVE_SIGMA * _UNITS_PER_NOISE)
    total, negative, steps, lowest = np.int64(0), np.int64(0), np.uint64(0), zero
    for index in range(len(units)):  # loops this plain are quicker than one for all
        light[index] = units[index] if np.int32(abs(units[index])) > clear else zero
    for index in range(len(units)):
        total += light[index]
        lowest = min(lowest, light[index])
    for index in range(len(units) if lowest < deep else 0):
        negative -= light[index] if light[index] < deep else zero
    later, lit = units[1:], light[1:]
    for index in range(len(later)):
        step = np.uint32(abs(np.int32(later[index] - units[index])) * np.int32(lit[index] != 0))
        steps += np.uint64(step) * np.uint64(step)
    return float(total), float(negative), float(steps)


@kernel
def _start(
    light: np.ndarray, shift: np.ndarray, unit: np.ndarray, total: float, pace: float, room: np.ndarray
) -> int:
    """Where the charge is furthest behind a steady pace. A stray photoelectron does not make that up."""
    width, first = light.shape[1], shift[0]
    for pmt in range(len(shift)):
        first = min(first, shift[pmt])
    first = max(first, -width)
    together = room[: max(width - first, 0)]
    for index in range(len(together)):
        together[index] = 0
    for pmt in range(len(light)):
        source, target = light[pmt, max(first - shift[pmt], 0) :], together[max(shift[pmt] - first, 0) :]
        size = np.float32(unit[pmt])
        for index in range(min(len(source), len(target))):
            target[index] += size * np.float32(source[index])
    start, behind, summed = 0, -np.inf, 0.0
    for now in range(len(together)):
        lag = pace * total * now - summed
        start, behind = now if lag > behind else start, max(lag, behind)
        summed += together[now]
        if summed >= total / 2:
            break
    return first + start


@kernel
def _charge(light: np.ndarray, usual: float, photoelectron: float, height: float) -> float:
    """The sum. Where the `usual` light of a sample is given, an afterpulse counts as one photoelectron."""
    total, top = np.int64(0), np.int32(0)
    for index in range(len(light)):
        total += light[index]
        top = max(top, light[index])
    charge, least, index = float(total), _BURST_HEIGHTS * height + _BURST_FACTOR * usual, 0
    while usual > 0 and top > least and index < len(light):
        if light[index] > least:
            first = index
            while first and light[first - 1] > 0:
                first -= 1
            index, burst = first, np.int64(0)
            while index < len(light) and light[index] > 0:
                burst += light[index]
                index += 1
            charge -= max(burst - photoelectron - usual * (index - first), 0.0)
        index += 1
    return charge


@kernel
def _slice_charges(
    raw: np.ndarray,
    length: np.ndarray,
    baseline: np.ndarray,
    first_sample_ns: np.ndarray,
    gain: np.ndarray,
    sample_ns: float,
    pmts: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    edges: np.ndarray,
    shares: np.ndarray,
    counted: bool,
    pace: float,
    room: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    slices: np.ndarray,
    sums: np.ndarray,
    start_ns: np.ndarray,
) -> None:
    """Fills the fields of `Profiles`, with `edges` in samples."""
    sign, noise_adc, height_adc, charge_adc = pmts
    # By PMT, in the present event: the charge of one of its units, and the place of its first sample.
    unit, shift, rows, together = room
    units, light = rows[0], rows[1:]
    least = int(_UNITS_PER_NOISE * (_COUNTED_SIGMA if counted else _UNCOUNTED_SIGMA))
    for event in range(len(raw)):
        total = 0.0
        for pmt in range(len(light)):
            unit_adc = max(noise_adc[pmt], _LEAST_NOISE * height_adc[pmt]) / _UNITS_PER_NOISE
            unit[pmt] = unit_adc / charge_adc[pmt] / gain[event, pmt]
            shift[pmt] = np.floor(first_sample_ns[event, pmt] / sample_ns + 1e-6)
            trace = raw[event, pmt, : length[event, pmt]]
            for index in range(len(trace), len(units)):
                light[pmt, index] = 0
            _in_units(trace, baseline[event, pmt], sign[pmt] / unit_adc, units)
            net, down, steps = _suppress(units[: len(trace)], least, light[pmt])
            sums[event, pmt, 0], sums[event, pmt, 1] = max(net + down, 0.0) * unit[pmt], down * unit[pmt]
            sums[event, pmt, 2] = steps * unit[pmt] ** 2
            total += net * unit[pmt]
        start = _start(light, shift, unit, total, pace, together)
        start_ns[event] = start * sample_ns
        for pmt in range(len(light)):
            offset, one, emitted = start - shift[pmt], 1 / unit[pmt], 0.0
            height = height_adc[pmt] / charge_adc[pmt] * one
            for place in range(len(edges) - 1):
                low, high, usual = edges[place], edges[place + 1], 0.0
                emitted += shares[place - 1] if place else 0.0
                if counted and emitted > _TAIL_FROM:
                    usual = total * (shares[place - 1] / (high - low)) * one
                own = light[pmt, max(low + offset, 0) : max(high + offset, 0)]
                slices[event, pmt, place] = _charge(own, usual, one, height) * unit[pmt]


@dataclass(frozen=True)
class Slicing:
    """Slices of time that hold about equal shares of the tagged pulses' light."""

    edges: np.ndarray  # in samples from the start; the first slice lies before it
    shares: np.ndarray  # of the slices after the start

    @property
    def half_samples(self) -> float:
        """How long half of the light takes."""
        return -float(self.edges[0]) / 2

    @classmethod
    def fit(
        cls, traces: Traces, measured: Measured, response: CrystalResponse, window_ns: float
    ) -> "Slicing":
        samples = half = max(2, round(window_ns / response.sample_ns))
        for _ in range(3):  # the start and the mean pulse each need the other
            fine = cls(np.append(-2 * half, np.arange(samples + 1)), np.zeros(samples))
            light = fine.profiles(traces, measured, response).slices[:, :, 1:].sum(axis=1)
            weight = 1 / np.sqrt(np.abs(light).sum(axis=1) + _LEAST_SHARE)
            emitted = np.maximum.accumulate(np.append(0, np.cumsum(weight @ light)))
            emitted /= emitted[-1] or 1
            half = max(1, int(np.searchsorted(emitted, 0.5)))
        inner = np.searchsorted(emitted, np.arange(1, _SLICES) / _SLICES)
        edges = np.unique([0, *inner[inner < samples], samples])
        shares = np.maximum(np.diff(emitted[edges]), _LEAST_SHARE)
        return cls(np.append(-2 * half, edges), shares / shares.sum())

    def profiles(self, traces: Traces, measured: Measured, response: CrystalResponse) -> Profiles:
        (events, pmts, width), own = traces.raw.shape, response.by_pmt
        slices, sums = np.empty((events, pmts, len(self.edges) - 1), np.float32), np.empty((events, pmts, 3))
        start_ns = np.empty(events)
        of_traces = np.empty((pmts + 1, width), np.int32), np.empty(2 * width, np.float32)
        _slice_charges(
            np.ascontiguousarray(traces.raw),
            np.ascontiguousarray(traces.length),
            np.ascontiguousarray(measured.baseline_adc, float),
            np.ascontiguousarray(measured.first_sample_ns, float),
            traces.gains,
            float(response.sample_ns),
            (own.sign, own.noise_adc, own.height_adc, own.charge_adc),
            np.asarray(self.edges, np.int64),
            self.shares,
            response.counted,
            _START_PACE * 0.5 / self.half_samples,
            (np.empty(pmts), np.empty(pmts, np.int64), *of_traces),
            slices,
            sums,
            start_ns,
        )
        return Profiles(slices, sums, start_ns)
