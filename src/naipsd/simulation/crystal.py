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
from naipsd.simulation.electronics import Input, height_per_charge, mean_pulse, photoelectron_gains
from naipsd.simulation.noise import afterpulses
from naipsd.simulation.scintillation import Light, light_truth, scintillate

_BASELINE_OFFSETS_ADC = (3.37, -11.81)
_ROUNDING_VARIANCE = 1 / 12
# Samples and photoelectrons that are in the making at one time.
_BATCH_VALUES = 2_000_000


@dataclass(frozen=True)
class CrystalSample:
    """Simulated events with their truth, which covers `response.recorded_ns` after the first photon.

    Times count from the start of the scintillation. Stray light is in the traces but not in the truth.
    """

    traces: Traces
    response: CrystalResponse
    kev_per_pe: float
    photoelectrons: np.ndarray
    mean_time_ns: np.ndarray
    ideal_llr: np.ndarray
    photons: Photons


def per_pmt(values: list[float], pmts: int) -> np.ndarray:
    """A setting that has one value for each PMT, or one for both."""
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
        self.inputs = [
            Input(readout, sample_ns, self.samples, settings.noise_adc, offset_adc)
            for readout, offset_adc in zip(readouts.values(), _BASELINE_OFFSETS_ADC, strict=False)
        ]
        responses = tuple(
            PmtResponse(
                name=name,
                readout=readout,
                noise_adc=float(np.sqrt(settings.noise_adc**2 + _ROUNDING_VARIANCE)),
                delay_ns=settings.delay_ns[index],
                height_adc=settings.photoelectron_height_adc[index],
                charge_adc=settings.photoelectron_height_adc[index] / height_per_charge(sample_ns),
                charge_spread=settings.gain_spread,
                shape=tuple(mean_pulse(sample_ns).tolist()),
            )
            for index, (name, readout) in enumerate(readouts.items())
        )
        self.response = CrystalResponse(sample_ns, recorded_ns, responses)

    def batches(self, energy_kev: np.ndarray) -> list[slice]:
        """Stretches of events that are small enough to be made at once."""
        cost = np.cumsum(self.samples + 8 * self.settings.light_yield_pe_per_kev * energy_kev)
        starts = np.unique(cost // _BATCH_VALUES, return_index=True)[1]
        return [slice(start, stop) for start, stop in pairwise([*starts, len(energy_kev)])]

    def scintillate(self, energy_kev: np.ndarray, nuclear: np.ndarray, rng: np.random.Generator) -> Light:
        return scintillate(
            energy_kev, nuclear, self.settings, len(self.inputs), self.response.recorded_ns, rng
        )

    def record(
        self, light: Light, clock_ns: np.ndarray, tick_ns: float, gains: np.ndarray, rng: np.random.Generator
    ) -> tuple[Traces, np.ndarray]:
        """Traces and triggers (infinite without a hit), on a clock at `clock_ns` when the light starts.

        `gains`, (events, PMTs), are multiples of the nominal ones.
        """
        events, pmts = len(clock_ns), len(self.inputs)
        if self.settings.afterpulses.probability:
            light += afterpulses(light, self.settings.afterpulses, rng)
        stray_hz = self.settings.dark_rate_hz + per_pmt(self.settings.afterglow_hz, pmts)
        gain = photoelectron_gains(len(light.event), self.settings.gain_spread, rng)
        triggers = gain * gains[light.event, light.pmt] > self.settings.trigger_photoelectrons
        first_ns = np.full((events, pmts), np.inf)
        np.minimum.at(first_ns.ravel(), (light.event * pmts + light.pmt)[triggers], light.time_ns[triggers])
        has_hit = first_ns < first_ns.min(axis=1, keepdims=True) + self.response.recorded_ns
        delay_ns = clock_ns[:, None] + [pmt.delay_ns for pmt in self.response.pmts]
        trigger_ns = np.where(has_hit, first_ns + delay_ns, np.inf)

        raw = np.zeros((events, pmts, self.samples), np.result_type(*(each.dtype for each in self.inputs)))
        start_ns = np.zeros((events, pmts))
        trace_ns = self.samples * self.response.sample_ns
        for index, (channel, pmt) in enumerate(zip(self.inputs, self.response.pmts, strict=True)):
            hit = has_hit[:, index]
            hits = int(hit.sum())
            start_ns[hit, index] = channel.trace_start_ns(trigger_ns[hit, index], tick_ns)
            seen = (light.pmt == index) & hit[light.event]
            event = light.event[seen]
            dark = np.repeat(np.arange(hits), rng.poisson(stray_hz[index] * trace_ns * 1e-9, hits))
            row = np.concatenate([(np.cumsum(hit) - 1)[event], dark])
            in_trace_ns = light.time_ns[seen] + (delay_ns - start_ns)[event, index]
            time_ns = np.concatenate([in_trace_ns, rng.uniform(0, trace_ns, len(dark))])
            dark_gain = photoelectron_gains(len(dark), self.settings.gain_spread, rng)
            charge_adc = pmt.charge_adc * np.concatenate([gain[seen], dark_gain]) * gains[hit, index][row]
            raw[hit, index] = channel.digitise(hits, row, time_ns, charge_adc, rng)
        return Traces(raw, (has_hit * self.samples).astype(np.int32), start_ns), trigger_ns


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
    """One event per electron-equivalent energy; label 1 is a nuclear recoil and 0 an electron recoil.

    An event too faint to trigger keeps its row, with traces of length 0. `gain` multiplies the PMTs' gains,
    and is broadcast to (events, PMTs).
    """
    energy_kev, labels = np.asarray(energy_kev, float), np.asarray(labels)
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
    counts, mean_time_ns, ideal_llr = np.zeros(events, np.int64), np.zeros(events), np.zeros(events)
    gains = np.broadcast_to(gain, (events, pmts))
    times_ns = [np.zeros(0, np.float32)]
    for batch in crystal.batches(energy_kev):
        light = crystal.scintillate(energy_kev[batch], labels[batch] == 1, rng)
        clock_ns = rng.uniform(0, response.sample_ns, batch.stop - batch.start)
        made, _ = crystal.record(light, clock_ns, response.sample_ns, gains[batch], rng)
        traces.raw[batch], traces.length[batch] = made.raw, made.length
        traces.start_ns[batch] = made.start_ns - clock_ns[:, None]
        truth = light_truth(light, energy_kev[batch], settings, response.recorded_ns)
        counts[batch], mean_time_ns[batch] = truth.photoelectrons, truth.mean_time_ns
        ideal_llr[batch] = truth.ideal_llr
        order = np.lexsort((truth.light.time_ns, truth.light.event))
        times_ns.append(truth.light.time_ns[order].astype(np.float32))
    photons = Photons(offsets_of(counts), np.concatenate(times_ns), np.ones(counts.sum(), np.float32))
    kev_per_pe = 1 / settings.light_yield_pe_per_kev
    return CrystalSample(traces, response, kev_per_pe, counts, mean_time_ns, ideal_llr, photons)
