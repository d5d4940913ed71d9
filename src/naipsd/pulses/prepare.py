"""From raw traces to what discriminants see: noise suppressed, gains matched, summed, aligned, area one."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.limits import MAX_WINDOW_SAMPLES
from naipsd.pulses.cells import cells_with_photons, pooled_traces
from naipsd.pulses.containers import Photons, Pulses, Traces
from naipsd.pulses.features import earliest_arrival, features_of_pmts
from naipsd.pulses.response import CrystalResponse
from naipsd.pulses.slices import sliced_light, slicing_of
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
    found = features_of_pmts(
        traces.raw.reshape(-1),
        np.arange(events * pmts).reshape(events, pmts) * width,
        traces.length,
        response.pmts,
        response.sample_ns,
        settings,
        traces.gains,
        traces.afterglows_hz,
    )
    start_ns, charge_pe = traces.start_ns - own.delay_ns, found.charge_adc / own.charge_adc
    arrival_ns = earliest_arrival(start_ns + found.arrival_ns, charge_pe, traces.length > 0)
    return Measured(
        baseline_adc=found.baseline_adc,
        noise_adc=found.noise_adc,
        charge_pe=charge_pe,
        first_sample_ns=start_ns - arrival_ns[:, None],
        arrival_ns=arrival_ns,
        saturated=np.logical_or.reduce(found.saturated, axis=1),
        pileup=np.logical_or.reduce(found.pileup, axis=1),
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
) -> Pulses:
    """What is switched off comes back empty, which saves its time."""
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
    charge_pe = np.add.reduce(measured.charge_pe, axis=1)
    slicing = None if response.counted else slicing_of(response, window)
    if with_photons and slicing:
        photons = sliced_light(
            traces, measured.baseline_adc, measured.first_sample_ns, charge_pe, response, slicing
        )
    elif response.counted and (with_photons or with_cells):
        from naipsd.pulses.photons import find_photons

        photons = find_photons(traces, measured.baseline_adc, measured.first_sample_ns, response, window)
    else:
        photons = Photons(
            np.zeros(len(traces) + 1, np.int64), np.zeros(0, np.float32), np.zeros(0, np.float32)
        )
    cells = None
    if with_cells:
        placed = traces, measured.baseline_adc, measured.first_sample_ns, response, window
        cells = cells_with_photons(*placed, photons) if response.counted else pooled_traces(*placed)
    return Pulses(
        waveforms,
        response.sample_ns,
        arrival_sample,
        window,
        charge_pe,
        charge_pe * kev_per_pe,
        photons,
        slicing=slicing,
        cells=cells,
        afterglow_hz=np.add.reduce(traces.afterglows_hz, axis=1, where=traces.length > 0),
    )
