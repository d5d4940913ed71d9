"""From raw traces to what discriminants see: noise suppressed, gains matched, summed, aligned, area one."""

from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.limits import MAX_WINDOW_SAMPLES
from naipsd.pulses.cells import cells_with_photons, pooled_traces
from naipsd.pulses.containers import Photons, Pulses, Traces, reduce_over_pmts
from naipsd.pulses.feature_kernels import BASELINE, FLAGS, NOISE, PILEUP, SATURATED, join_pmts
from naipsd.pulses.features import measure_pmts
from naipsd.pulses.photons import find_photons
from naipsd.pulses.response import CrystalResponse
from naipsd.pulses.slices import sliced_light, slicing_of
from naipsd.pulses.sparse import SparseWaveforms
from naipsd.settings.pulses import Integration, Waveforms

# Keeps a crossing that falls exactly on a sample from moving with the rounding of the time origin.
_ROUNDING_SAMPLES = 1e-6
# A choice: the recorded time is itself measured, so a window may pass it by this factor.
_WINDOW_TOLERANCE = 1.05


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
    """Integrates every trace, and puts each event's PMTs on one time axis."""
    events, pmts, samples = traces.raw.shape
    length = np.ascontiguousarray(traces.length, np.int32)
    values, flags = measure_pmts(
        traces.raw.ravel(),
        starts=np.arange(events * pmts) * samples,
        lengths=length.ravel().astype(np.int64),
        longest=samples,
        pmts=response.pmts,
        sample_ns=response.sample_ns,
        settings=settings,
        gain=traces.gains.ravel(),
        afterglow_hz=traces.afterglows_hz.ravel(),
    )
    charge_pe = np.empty((events, pmts))
    first_sample_ns = np.empty((events, pmts))
    arrival_ns = np.zeros(events)
    event_flags = np.zeros((FLAGS, events), bool)
    join_pmts(
        values,
        flags,
        length,
        np.ascontiguousarray(traces.start_ns, float),
        response.by_pmt.delay_ns,
        response.by_pmt.charge_adc,
        charge_pe,
        first_sample_ns,
        arrival_ns,
        event_flags,
    )
    return Measured(
        baseline_adc=values[BASELINE].reshape(events, pmts),
        noise_adc=values[NOISE].reshape(events, pmts),
        charge_pe=charge_pe,
        first_sample_ns=first_sample_ns,
        arrival_ns=arrival_ns,
        saturated=event_flags[SATURATED],
        pileup=event_flags[PILEUP],
    )


@kernel
def _scale_to_unit_area(waveform: np.ndarray) -> None:
    """Leaves an empty waveform as it is."""
    columns = len(waveform)
    area = 0.0
    # Four samples are added at a time, since each addition to `area` has to wait for the one before.
    for group in range(columns // 4):
        first = np.uint64(4 * group)
        first_pair = np.float64(waveform[first]) + waveform[first + np.uint64(1)]
        second_pair = np.float64(waveform[first + np.uint64(2)]) + waveform[first + np.uint64(3)]
        area += first_pair + second_pair
    for index in range(columns // 4 * 4, columns):
        area += waveform[index]
    if area > 0:
        inverse = np.float32(1 / area)
        for index in range(columns):
            waveform[index] *= inverse


@kernel
def _sum_aligned(
    raw: np.ndarray,
    length: np.ndarray,
    baseline_adc: np.ndarray,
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
    """Fills `waveforms`, which must start as zeros, as docs/method.md describes under "The waveform"."""
    columns = waveforms.shape[1]
    for event in range(len(raw)):
        waveform = waveforms[event]
        for pmt in range(raw.shape[1]):
            # The shift is by whole samples, because interpolating would smear the zeros. It puts the first
            # sample after the crossing at `arrival_sample`.
            whole_samples = np.floor(first_sample_ns[event, pmt] / sample_ns + _ROUNDING_SAMPLES)
            first_column = arrival_sample + whole_samples
            if not -length[event, pmt] < first_column < columns:
                continue
            shift = np.int64(first_column)
            source = raw[event, pmt, max(-shift, 0) : length[event, pmt]]
            target = waveform[max(shift, 0) :]
            baseline = np.float32(baseline_adc[event, pmt])
            polarity = np.float32(sign[pmt])
            threshold = np.float32(noise_sigma * noise_adc[pmt])
            scale = np.float32(1 / (gain[event, pmt] * charge_adc[pmt]))
            for index in range(min(len(source), len(target))):
                value = polarity * (np.float32(source[index]) - baseline)
                target[index] += value * scale if value >= threshold else np.float32(0)
        _scale_to_unit_area(waveform)


def window_ns(response: CrystalResponse, settings: Waveforms) -> float:
    """How long after the arrival a waveform runs."""
    if settings.window_ns and settings.window_ns > _WINDOW_TOLERANCE * response.recorded_ns:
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
    """Makes the waveforms, photons and cells of measured traces.

    A part that is switched off comes back empty, which saves its time. `sparse` waveforms store no zeros.
    """
    window = window_ns(response, settings)
    baseline_adc = measured.baseline_adc
    first_sample_ns = measured.first_sample_ns
    charge_pe = reduce_over_pmts(np.add, measured.charge_pe)

    arrival_sample = round(settings.lead_ns / response.sample_ns)
    columns = arrival_sample + round(window / response.sample_ns) if with_waveforms else 0
    waveforms = np.zeros((len(traces), columns), np.float32)
    if with_waveforms:
        _sum_aligned(
            np.ascontiguousarray(traces.raw),
            traces.length,
            baseline_adc,
            first_sample_ns,
            traces.gains,
            response.by_pmt.sign,
            response.by_pmt.noise_adc,
            response.by_pmt.charge_adc,
            float(settings.noise_sigma),
            float(response.sample_ns),
            arrival_sample,
            waveforms,
        )

    slicing = None if response.counted else slicing_of(response, window)
    if slicing and with_photons:
        photons = sliced_light(traces, baseline_adc, first_sample_ns, charge_pe, response, slicing)
    elif response.counted and (with_photons or with_cells):
        photons = find_photons(traces, baseline_adc, first_sample_ns, response, window)
    else:
        photons = Photons.none(len(traces))

    cells = None
    if with_cells and response.counted:
        cells = cells_with_photons(traces, baseline_adc, first_sample_ns, response, window, photons)
    elif with_cells:
        cells = pooled_traces(traces, baseline_adc, first_sample_ns, response, window)

    if traces.afterglow_hz is None:
        afterglow_hz = np.zeros(len(traces))
    else:
        afterglow_hz = np.sum(traces.afterglow_hz, axis=1, dtype=float, where=traces.length > 0)

    return Pulses(
        waveforms=SparseWaveforms.of(waveforms) if sparse else waveforms,
        sample_ns=response.sample_ns,
        arrival_sample=arrival_sample,
        window_ns=window,
        charge_pe=charge_pe,
        energy_kev=charge_pe * kev_per_pe,
        photons=photons,
        slicing=slicing,
        cells=cells,
        afterglow_hz=afterglow_hz,
    )
