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
def _start(light: np.ndarray, shift: np.ndarray, unit: np.ndarray, total: float, pace: float) -> int:
    """Where the charge is furthest behind a steady pace. A stray photoelectron does not make that up."""
    width = light.shape[1]
    first = max(shift.min(), -width)
    together = np.zeros(max(width - first, 0), np.float32)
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
    return int(first + start)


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
            while index < len(light) and light[index] > 0:
                index += 1
            charge -= max(light[first:index].sum() - photoelectron - usual * (index - first), 0.0)
        index += 1
    return charge


@kernel
def _slice_charges(
    raw: np.ndarray,
    length: np.ndarray,
    baseline: np.ndarray,
    shift: np.ndarray,
    scale: np.ndarray,
    units_pe: np.ndarray,
    height_pe: np.ndarray,
    edges: np.ndarray,
    tail: np.ndarray,
    least: int,
    pace: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Profiles`, with `edges` and the start in samples. Sample `i` is at `i + shift`.

    `scale` turns a PMT's samples into units, whose charge in each event is `units_pe`.
    """
    events, pmts, width = raw.shape
    slices, sums = np.zeros((events, pmts, len(edges) - 1), np.float32), np.zeros((events, pmts, 3))
    light, starts = np.zeros((pmts, width), np.int32), np.zeros(events, np.int64)
    units = np.zeros(width, np.int32)
    for event in range(events):
        total, unit = 0.0, units_pe[event]
        for pmt in range(pmts):
            trace = raw[event, pmt, : length[event, pmt]]
            light[pmt, len(trace) :] = 0
            _in_units(trace, baseline[event, pmt], scale[pmt], units)
            net, down, steps = _suppress(units[: len(trace)], least, light[pmt])
            sums[event, pmt, 0], sums[event, pmt, 1] = max(net + down, 0) * unit[pmt], down * unit[pmt]
            sums[event, pmt, 2] = steps * unit[pmt] ** 2
            total += net * unit[pmt]
        starts[event] = _start(light, shift[event], unit, total, pace)
        for pmt in range(pmts):
            offset, one = starts[event] - shift[event, pmt], 1 / unit[pmt]
            for place in range(len(edges) - 1):
                own = light[pmt, max(edges[place] + offset, 0) : max(edges[place + 1] + offset, 0)]
                charge = _charge(own, total * tail[place] * one, one, height_pe[pmt] * one)
                slices[event, pmt, place] = charge * unit[pmt]
    return slices, sums, starts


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
        pmts, counted = response.pmts, response.counted
        unit_adc = (
            np.array([max(pmt.noise_adc, _LEAST_NOISE * pmt.height_adc) for pmt in pmts]) / _UNITS_PER_NOISE
        )
        charge_adc = np.array([pmt.charge_adc for pmt in pmts])
        in_tail = counted & (np.cumsum(self.shares) > _TAIL_FROM)
        slices, sums, starts = _slice_charges(
            np.ascontiguousarray(traces.raw),
            np.ascontiguousarray(traces.length),
            np.ascontiguousarray(measured.baseline_adc, float),
            np.floor(measured.first_sample_ns / response.sample_ns + 1e-6).astype(np.int64),
            [pmt.readout.sign for pmt in pmts] / unit_adc,
            unit_adc / charge_adc / traces.gains,
            [pmt.height_adc for pmt in pmts] / charge_adc,
            self.edges.astype(np.int64),
            np.append(0.0, in_tail * self.shares / np.diff(self.edges[1:])),
            round(_UNITS_PER_NOISE * (_COUNTED_SIGMA if counted else _UNCOUNTED_SIGMA)),
            _START_PACE * 0.5 / self.half_samples,
        )
        return Profiles(slices, sums, starts * response.sample_ns)
