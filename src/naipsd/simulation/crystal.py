"""Simulated crystal events: the light, the PMTs that trigger on it, and their traces."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.ragged import offsets_of
from naipsd.pulses.containers import Photons, Traces
from naipsd.pulses.response import CrystalResponse, PmtResponse, Readout
from naipsd.settings.setup import CrystalPmt, Digitiser
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.electronics import DigitiserInput, height_per_charge, mean_pulse, photoelectron_gains
from naipsd.simulation.noise import afterpulses
from naipsd.simulation.scintillation import Light, light_truth, scintillate

_BASELINE_OFFSETS_ADC = (3.37, -11.81)  # arbitrary, but not whole counts
_ROUNDING_VARIANCE = 1 / 12  # of a uniform error within one ADC count
# These bound the memory: a batch holds about so many numbers. Other values give other bytes for a seed.
_VALUES_PER_BATCH = 2_000_000
_VALUES_PER_PHOTOELECTRON = 8


@dataclass(frozen=True)
class CrystalSample:
    """Simulated events with their truth, which covers `response.recorded_ns` after the first photon.

    Times count from the start of the scintillation. Stray light is in the traces but not in the truth, and
    `response` leaves out the flaws of the electronics.
    """

    traces: Traces
    response: CrystalResponse
    kev_per_pe: float
    photoelectrons: np.ndarray
    mean_time_ns: np.ndarray
    ideal_llr: np.ndarray
    photons: Photons


def per_pmt(values: list[float], pmts: int) -> np.ndarray:
    """Return a value for each PMT, from a setting that may give one for both."""
    return np.resize(values, pmts)


class Crystal:
    """The crystal's PMTs, in the order of their names, and the digitiser inputs behind them."""

    def __init__(self, settings: SimulatedCrystal, digitiser: Digitiser, pmts: dict[str, CrystalPmt]) -> None:
        for key in ("photoelectron_height_adc", "delay_ns"):
            if len(getattr(settings, key)) < len(pmts):
                raise InputError(f"simulation.crystal.{key}: has one value, but the crystal has two PMTs")
        self.settings = settings
        sample_ns = digitiser.sample_ns
        readouts = {name: Readout.of(pmts[name], digitiser) for name in sorted(pmts)}
        self.samples = 2 * round(settings.trace_ns / sample_ns / 2)  # two samples make a word
        pretrigger_ns = max(readout.pretrigger_ns for readout in readouts.values())
        recorded_ns = self.samples * sample_ns - pretrigger_ns
        if recorded_ns <= 0:
            raise InputError(
                f"simulation.crystal.trace_ns: {settings.trace_ns:g} ns leaves nothing after the pretrigger "
                f"of {pretrigger_ns:g} ns"
            )

        self.inputs: list[DigitiserInput] = []
        responses = []
        for index, (name, readout) in enumerate(readouts.items()):
            offset_adc = _BASELINE_OFFSETS_ADC[index]
            self.inputs.append(
                DigitiserInput(
                    readout, sample_ns, self.samples, settings.noise_adc, offset_adc, settings.electronics
                )
            )
            height_adc = settings.photoelectron_height_adc[index]
            response = PmtResponse(
                name=name,
                readout=readout,
                noise_adc=float(np.sqrt(settings.noise_adc**2 + _ROUNDING_VARIANCE)),
                delay_ns=settings.delay_ns[index],
                height_adc=height_adc,
                charge_adc=height_adc / height_per_charge(sample_ns),
                charge_spread=settings.gain_spread,
                shape=tuple(mean_pulse(sample_ns).tolist()),
            )
            responses.append(response)
        self.response = CrystalResponse(sample_ns, recorded_ns, tuple(responses))

    def batches(self, energy_kev: np.ndarray) -> list[slice]:
        """Return stretches of events that are small enough to be made at once."""
        values_per_kev = _VALUES_PER_PHOTOELECTRON * self.settings.light_yield_pe_per_kev
        values_so_far = np.cumsum(self.samples + values_per_kev * energy_kev)
        _, starts = np.unique(values_so_far // _VALUES_PER_BATCH, return_index=True)
        return [slice(start, stop) for start, stop in pairwise([*starts, len(energy_kev)])]

    def scintillate(self, energy_kev: np.ndarray, nuclear: np.ndarray, rng: np.random.Generator) -> Light:
        return scintillate(
            energy_kev, nuclear, self.settings, len(self.inputs), self.response.recorded_ns, rng
        )

    def _first_times_ns(self, light: Light, events: int) -> np.ndarray:
        """Return the time of the first photoelectron, as (events, PMTs). It is infinite without any."""
        pmts = len(self.inputs)
        first_ns = np.full(events * pmts, np.inf)
        np.minimum.at(first_ns, light.event * pmts + light.pmt, light.time_ns)
        return first_ns.reshape(events, pmts)

    def record(
        self, light: Light, clock_ns: np.ndarray, tick_ns: float, gains: np.ndarray, rng: np.random.Generator
    ) -> tuple[Traces, np.ndarray]:
        """Return the traces, and each PMT's trigger time, which is infinite without a hit.

        The clock shows `clock_ns` when an event's light starts. `gains`, as (events, PMTs), are multiples of
        the nominal ones.
        """
        events = len(clock_ns)
        pmts = len(self.inputs)
        if self.settings.afterpulses.probability:
            light += afterpulses(light, self.settings.afterpulses, rng)
        charge_pe = photoelectron_gains(len(light.event), self.settings.gain_spread, rng)

        # Each PMT triggers on its first photoelectron above the threshold.
        above_threshold = charge_pe * gains[light.event, light.pmt] > self.settings.trigger_photoelectrons
        first_ns = self._first_times_ns(light[above_threshold], events)
        has_hit = first_ns < first_ns.min(axis=1, keepdims=True) + self.response.recorded_ns
        light_start_ns = clock_ns[:, None] + [pmt.delay_ns for pmt in self.response.pmts]  # at the digitiser
        trigger_ns = np.where(has_hit, first_ns + light_start_ns, np.inf)

        dtype = np.result_type(*(adc.dtype for adc in self.inputs))
        raw = np.zeros((events, pmts, self.samples), dtype)
        start_ns = np.zeros((events, pmts))
        trace_ns = self.samples * self.response.sample_ns
        stray_hz = self.settings.dark_rate_hz + per_pmt(self.settings.afterglow_hz, pmts)
        for index, (adc, pmt) in enumerate(zip(self.inputs, self.response.pmts, strict=True)):
            fired = has_hit[:, index]
            rows = int(fired.sum())  # one for each trace of this PMT
            row_of_event = np.cumsum(fired) - 1
            start_ns[fired, index] = adc.trace_start_ns(trigger_ns[fired, index], tick_ns)

            seen = (light.pmt == index) & fired[light.event]
            event = light.event[seen]
            seen_ns = light.time_ns[seen] + (light_start_ns - start_ns)[event, index]

            stray_row = np.repeat(np.arange(rows), rng.poisson(stray_hz[index] * trace_ns * 1e-9, rows))
            stray_ns = rng.uniform(0, trace_ns, len(stray_row))
            stray_charge_pe = photoelectron_gains(len(stray_row), self.settings.gain_spread, rng)

            row = np.concatenate([row_of_event[event], stray_row])
            time_ns = np.concatenate([seen_ns, stray_ns])
            nominal_adc = pmt.charge_adc * np.concatenate([charge_pe[seen], stray_charge_pe])
            raw[fired, index] = adc.digitise(rows, row, time_ns, nominal_adc * gains[fired, index][row], rng)
        length = (has_hit * self.samples).astype(np.int32)
        return Traces(raw, length, start_ns), trigger_ns


def simulate_crystal(
    energy_kev: np.ndarray,
    labels: np.ndarray,
    settings: SimulatedCrystal,
    seed: int,
    *,
    digitiser: Digitiser | None = None,
    pmts: int = 2,
    gain: np.ndarray | float = 1.0,
) -> CrystalSample:
    """Simulate an event of each electron-equivalent energy. Label 1 is a nuclear recoil, and 0 an electron.

    An event too faint to trigger keeps its row, with traces of length 0. `gain` multiplies the PMTs' gains,
    and is broadcast to (events, PMTs).
    """
    energy_kev = np.asarray(energy_kev, float)
    labels = np.asarray(labels)
    if energy_kev.ndim != 1 or labels.shape != energy_kev.shape or not np.isin(labels, (0, 1)).all():
        raise InputError("labels: there must be one for each energy, 1 (nuclear) or 0 (electron)")
    if not ((energy_kev >= 0) & (energy_kev <= 1e5)).all():
        raise InputError("energy_kev: every energy must be between 0 and 100,000 keV")
    if pmts not in (1, 2):
        raise InputError(f"pmts: is {pmts}, but a crystal has one or two")
    channels = {f"PMT{index + 1}": CrystalPmt(channel=index) for index in range(pmts)}
    crystal = Crystal(settings, digitiser or Digitiser(), channels)
    response = crystal.response
    rng = np.random.default_rng(seed)

    events = len(energy_kev)
    raw = np.zeros((events, pmts, crystal.samples), crystal.inputs[0].dtype)
    traces = Traces(raw, np.zeros((events, pmts), np.int32), np.zeros((events, pmts)))
    counts = np.zeros(events, np.int64)
    mean_time_ns = np.zeros(events)
    ideal_llr = np.zeros(events)
    gains = np.broadcast_to(gain, (events, pmts))
    times_ns = [np.zeros(0, np.float32)]
    for batch in crystal.batches(energy_kev):
        light = crystal.scintillate(energy_kev[batch], labels[batch] == 1, rng)
        clock_ns = rng.uniform(0, response.sample_ns, batch.stop - batch.start)
        recorded, _ = crystal.record(light, clock_ns, response.sample_ns, gains[batch], rng)
        traces.raw[batch] = recorded.raw
        traces.length[batch] = recorded.length
        traces.start_ns[batch] = recorded.start_ns - clock_ns[:, None]

        truth = light_truth(light, energy_kev[batch], settings, response.recorded_ns)
        counts[batch] = truth.photoelectrons
        mean_time_ns[batch] = truth.mean_time_ns
        ideal_llr[batch] = truth.ideal_llr
        order = np.lexsort((truth.light.time_ns, truth.light.event))
        times_ns.append(truth.light.time_ns[order].astype(np.float32))
    photons = Photons(offsets_of(counts), np.concatenate(times_ns), np.ones(counts.sum(), np.float32))
    kev_per_pe = 1 / settings.light_yield_pe_per_kev
    return CrystalSample(traces, response, kev_per_pe, counts, mean_time_ns, ideal_llr, photons)
