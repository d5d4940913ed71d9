"""From raw traces to what discriminants see: noise suppressed, gains matched, summed, aligned, area one."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.limits import MAX_WINDOW_SAMPLES
from naipsd.pulses.cells import cells_with_photons, pooled_traces
from naipsd.pulses.containers import Photons, Pulses, Traces
from naipsd.pulses.features import crystal_features, earliest_arrival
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
    events, pmts, width = traces.raw.shape
    samples = traces.raw.reshape(-1)
    features = [
        crystal_features(
            samples,
            (np.arange(events) * pmts + index) * width,
            traces.length[:, index],
            pmt,
            response.sample_ns,
            settings,
            traces.gains[:, index],
            traces.afterglows_hz[:, index],
        )
        for index, pmt in enumerate(response.pmts)
    ]

    def column(name: str) -> np.ndarray:
        return np.stack([getattr(of_pmt, name) for of_pmt in features], axis=1)

    start_ns = traces.start_ns - [pmt.delay_ns for pmt in response.pmts]
    charge_pe = column("charge_adc") / [pmt.charge_adc for pmt in response.pmts]
    arrival_ns = earliest_arrival(start_ns + column("arrival_ns"), charge_pe, traces.length > 0)
    return Measured(
        baseline_adc=column("baseline_adc"),
        noise_adc=column("noise_adc"),
        charge_pe=charge_pe,
        first_sample_ns=start_ns - arrival_ns[:, None],
        arrival_ns=arrival_ns,
        saturated=np.logical_or.reduce(column("saturated"), axis=1),
        pileup=np.logical_or.reduce(column("pileup"), axis=1),
    )


@kernel
def _sum_aligned(
    raw: np.ndarray,
    length: np.ndarray,
    baseline: np.ndarray,
    shift: np.ndarray,
    sign: np.ndarray,
    threshold: np.ndarray,
    weight: np.ndarray,
    columns: int,
) -> np.ndarray:
    """Sample `i` of a trace goes to column `i + shift`."""
    waveforms = np.zeros((len(raw), columns), np.float32)
    zero = np.float32(0)
    for event in range(len(raw)):
        row = waveforms[event]
        for pmt in range(raw.shape[1]):
            first = max(0, -shift[event, pmt])
            stop = min(length[event, pmt], columns - shift[event, pmt])
            if stop <= first:
                continue
            source = raw[event, pmt, first:stop]
            target = row[first + shift[event, pmt] : stop + shift[event, pmt]]
            level, up, cut, scale = (
                np.float32(baseline[event, pmt]),
                sign[pmt],
                threshold[pmt],
                weight[event, pmt],
            )
            for index in range(len(source)):
                value = up * (np.float32(source[index]) - level)
                target[index] += value * scale if value >= cut else zero
        area = 0.0
        for index in range(columns):
            area += row[index]
        if area > 0:
            inverse = np.float32(1 / area)
            for index in range(columns):
                row[index] *= inverse
    return waveforms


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
    waveforms = np.zeros((len(traces), 0), np.float32)
    if with_waveforms:
        # Whole samples, because interpolating would smear the zeros. The first past the crossing arrives.
        first_sample = np.floor(measured.first_sample_ns / response.sample_ns + _ROUNDING_SAMPLES)
        waveforms = _sum_aligned(
            np.ascontiguousarray(traces.raw),
            traces.length,
            measured.baseline_adc,
            arrival_sample + first_sample.astype(np.int64),
            np.array([pmt.readout.sign for pmt in response.pmts], np.float32),
            np.array([settings.noise_sigma * pmt.noise_adc for pmt in response.pmts], np.float32),
            (1 / (traces.gains * [pmt.charge_adc for pmt in response.pmts])).astype(np.float32),
            arrival_sample + round(window / response.sample_ns),
        )
    photons = Photons(np.zeros(len(traces) + 1, np.int64), np.zeros(0, np.float32), np.zeros(0, np.float32))
    charge_pe = measured.charge_pe.sum(axis=1)
    slicing = None if response.counted else slicing_of(response, window)
    if with_photons and slicing:
        photons = sliced_light(
            traces, measured.baseline_adc, measured.first_sample_ns, charge_pe, response, slicing
        )
    elif response.counted and (with_photons or with_cells):
        from naipsd.pulses.photons import find_photons

        photons = find_photons(traces, measured.baseline_adc, measured.first_sample_ns, response, window)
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
        afterglow_hz=np.sum(traces.afterglows_hz, axis=1, where=traces.length > 0),
    )
