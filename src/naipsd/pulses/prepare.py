"""From raw traces to what discriminants see: noise suppressed, gains matched, summed, aligned, area one."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.limits import MAX_WINDOW_SAMPLES
from naipsd.pulses.cells import cells_with_photons, pooled_traces
from naipsd.pulses.containers import Photons, Pulses, Traces, over_pmts
from naipsd.pulses.feature_kernels import BASELINE, NOISE, PILEUP, SATURATED, join_pmts
from naipsd.pulses.features import measure_pmts
from naipsd.pulses.photons import find_photons
from naipsd.pulses.response import CrystalResponse
from naipsd.pulses.slices import sliced_light, slicing_of
from naipsd.pulses.sparse import SparseWaveforms
from naipsd.settings.pulses import Integration, Waveforms

# Keeps a crossing that falls exactly on a sample from moving with the rounding of the time origin.
_ROUNDING_SAMPLES = 1e-6


@dataclass(frozen=True)
class Measured:
    """Crystal events after integration. Arrays are (events, PMTs) unless said otherwise."""

    baseline_adc: np.ndarray
    noise_adc: np.ndarray
    charge_pe: np.ndarray
    first_sample_ns: np.ndarray  # from the event's arrival, cable delay taken out
    arrival_ns: np.ndarray  # (events,), on the origin of `Traces.start_ns`
    saturated: np.ndarray  # (events,)
    pileup: np.ndarray  # (events,)


def measure(traces: Traces, response: CrystalResponse, settings: Integration) -> Measured:
    (events, pmts, width), own = traces.raw.shape, response.by_pmt
    length = np.ascontiguousarray(traces.length, np.int32)
    values, flags = measure_pmts(
        traces.raw.ravel(),
        np.arange(events * pmts) * width,
        length.ravel().astype(np.int64),
        width,
        response.pmts,
        response.sample_ns,
        settings,
        traces.gains.ravel(),
        traces.afterglows_hz.ravel(),
    )
    by_pmt, arrival_ns, flagged = np.empty((2, events, pmts)), np.zeros(events), np.zeros((2, events), bool)
    start_ns = np.ascontiguousarray(traces.start_ns, float)
    join_pmts(values, flags, length, start_ns, own.delay_ns, own.charge_adc, by_pmt, arrival_ns, flagged)
    return Measured(
        baseline_adc=values[BASELINE].reshape(events, pmts),
        noise_adc=values[NOISE].reshape(events, pmts),
        charge_pe=by_pmt[0],
        first_sample_ns=by_pmt[1],
        arrival_ns=arrival_ns,
        saturated=flagged[SATURATED],
        pileup=flagged[PILEUP],
    )


@kernel
def _sum_aligned(
    raw: np.ndarray,
    length: np.ndarray,
    baseline: np.ndarray,
    first_sample_ns: np.ndarray,
    gain: np.ndarray,
    sign: np.ndarray,
    noise_adc: np.ndarray,
    charge_adc: np.ndarray,
    noise_sigma: float,
    sample_ns: float,
    arrival_sample: int,
    waveforms: np.ndarray,
) -> None:
    """Adds to `waveforms`, which start as zeros."""
    zero, columns = np.float32(0), waveforms.shape[1]
    for event in range(len(raw)):
        row = waveforms[event]
        for pmt in range(raw.shape[1]):
            # Whole samples, because interpolating would smear the zeros. The first past the crossing arrives.
            place = arrival_sample + np.floor(first_sample_ns[event, pmt] / sample_ns + _ROUNDING_SAMPLES)
            if not -length[event, pmt] < place < columns:
                continue
            shift = np.int64(place)
            source, target = raw[event, pmt, max(-shift, 0) : length[event, pmt]], row[max(shift, 0) :]
            level, up = np.float32(baseline[event, pmt]), np.float32(sign[pmt])
            cut = np.float32(noise_sigma * noise_adc[pmt])
            scale = np.float32(1 / (gain[event, pmt] * charge_adc[pmt]))
            for index in range(min(len(source), len(target))):
                value = up * (np.float32(source[index]) - level)
                target[index] += value * scale if value >= cut else zero
        area = 0.0
        for index in range(columns // 4):  # by fours, since each addition to `area` waits for the last
            at = np.uint64(4 * index)
            one, two = np.float64(row[at]), np.float64(row[at + np.uint64(2)])
            area += (one + row[at + np.uint64(1)]) + (two + row[at + np.uint64(3)])
        for index in range(columns // 4 * 4, columns):
            area += row[index]
        if area > 0:
            inverse = np.float32(1 / area)
            for index in range(columns):
                row[index] *= inverse


def window_ns(response: CrystalResponse, settings: Waveforms) -> float:
    """How long after the arrival a waveform runs."""
    if settings.window_ns and settings.window_ns > 1.05 * response.recorded_ns:
        raise InputError(
            f"waveforms.window_ns: is {settings.window_ns:g} ns, but the crystal's traces end "
            f"{response.recorded_ns:g} ns after a pulse starts"
        )
    window = settings.window_ns or response.recorded_ns
    if (settings.lead_ns + window) / response.sample_ns > MAX_WINDOW_SAMPLES:
        raise InputError(
            f"waveforms.window_ns: {window:g} ns and the lead make more than the limit of "
            f"{MAX_WINDOW_SAMPLES} samples; set a shorter window"
        )
    return window


def prepare(
    traces: Traces,
    measured: Measured,
    response: CrystalResponse,
    settings: Waveforms,
    kev_per_pe: float,
    *,
    with_waveforms: bool = True,
    with_photons: bool = True,
    with_cells: bool = False,
    sparse: bool = False,
) -> Pulses:
    """What is switched off comes back empty, which saves its time. `sparse` waveforms have no zeros."""
    window = window_ns(response, settings)
    arrival_sample = round(settings.lead_ns / response.sample_ns)
    columns = arrival_sample + round(window / response.sample_ns) if with_waveforms else 0
    waveforms = np.zeros((len(traces), columns), np.float32)
    if with_waveforms:
        _sum_aligned(
            np.ascontiguousarray(traces.raw),
            traces.length,
            measured.baseline_adc,
            measured.first_sample_ns,
            traces.gains,
            response.by_pmt.sign,
            response.by_pmt.noise_adc,
            response.by_pmt.charge_adc,
            float(settings.noise_sigma),
            float(response.sample_ns),
            arrival_sample,
            waveforms,
        )
    charge_pe = over_pmts(np.add, measured.charge_pe)
    slicing = None if response.counted else slicing_of(response, window)
    if with_photons and slicing:
        photons = sliced_light(
            traces, measured.baseline_adc, measured.first_sample_ns, charge_pe, response, slicing
        )
    elif response.counted and (with_photons or with_cells):
        photons = find_photons(traces, measured.baseline_adc, measured.first_sample_ns, response, window)
    else:
        photons = Photons(
            np.zeros(len(traces) + 1, np.int64), np.zeros(0, np.float32), np.zeros(0, np.float32)
        )
    cells = None
    if with_cells:
        placed = traces, measured.baseline_adc, measured.first_sample_ns, response, window
        cells = cells_with_photons(*placed, photons) if response.counted else pooled_traces(*placed)
    glow_hz = traces.afterglow_hz
    return Pulses(
        SparseWaveforms.of(waveforms) if sparse else waveforms,
        response.sample_ns,
        arrival_sample,
        window,
        charge_pe,
        charge_pe * kev_per_pe,
        photons,
        slicing=slicing,
        cells=cells,
        afterglow_hz=np.zeros(len(traces))
        if glow_hz is None
        else np.sum(glow_hz, 1, float, where=traces.length > 0),
    )
