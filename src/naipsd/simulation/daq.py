"""The data acquisition: which hits a batch of events leaves, with their clock fields and flags."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import HIT_COLUMNS, Hits
from naipsd.core.ragged import offsets_of
from naipsd.settings.setup import Channel, Channels, Digitiser
from naipsd.settings.simulation import Simulation
from naipsd.simulation.crystal import Crystal
from naipsd.simulation.electronics import DigitiserInput, tick_of
from naipsd.simulation.events import Events
from naipsd.simulation.noise import NOISE_KINDS, flash_light, noise_light
from naipsd.simulation.pixie_writer import FIRMWARE, MAX_SAMPLES, TICK_NS, encode
from naipsd.simulation.scintillation import Light, LightTruth, light_truth, scintillate
from naipsd.simulation.spectra import background_light_kev
from naipsd.simulation.taggers import TaggerCell, gamma_light_kev

# Limits of the Pixie-16.
_WIDE_ADDRESS_FIRMWARE = 46540  # at 250 MSPS, changes the layout of the first word
_SLOTS = range(2, 15)

# The remaining numbers are choices.
_READOUT_NS = 2e8  # each readout empties one channel after another, so a file is not in time order
_COINCIDENCE_NS = 1000.0  # an event is recorded only if the crystal triggers this soon
_FLAGGED_PILEUP_KEV = 100.0  # the board's filter misses a fainter second pulse
_SUM_PER_ENERGY_UNIT = 8  # the energy field is the sum of the samples over this


@dataclass(frozen=True)
class Recorded:
    """What a batch of events leaves."""

    triggered: np.ndarray  # for each event
    truth: LightTruth
    hits: list[Hits]


def _check_hardware(digitiser: Digitiser, channels: Channels) -> None:
    if digitiser.format not in (None, "pixie16"):
        raise InputError(f"digitiser.format: is {digitiser.format}, but the simulation writes pixie16")
    if digitiser.sample_ns not in TICK_NS:
        raise InputError(f"digitiser.sample_ns: is {digitiser.sample_ns:g}, but a Pixie-16 has 2, 4 or 10")
    has_wide_address = digitiser.sample_ns == 4 and digitiser.firmware >= _WIDE_ADDRESS_FIRMWARE
    if digitiser.firmware < FIRMWARE or has_wide_address:
        raise InputError(
            f"digitiser.firmware: is {digitiser.firmware}, but the simulation writes revision {FIRMWARE}"
        )
    if digitiser.adc_bits > 16:
        raise InputError(f"digitiser.adc_bits: is {digitiser.adc_bits}, but a Pixie-16 has at most 16")
    for key, channel in channels.by_key().items():
        if channel.board not in _SLOTS or channel.channel > 15:
            raise InputError(
                f"{key}: is board {channel.board}, channel {channel.channel}, but a simulated Pixie-16 has "
                "boards (slots) 2 to 14 and channels 0 to 15"
            )
        if (getattr(channel, "adc_bits", None) or 0) > 16:
            raise InputError(f"{key}.adc_bits: a Pixie-16 has at most 16")


class Daq:
    """The detectors and their digitiser. The taggers are the same in every run of a campaign."""

    def __init__(self, settings: Simulation, digitiser: Digitiser, channels: Channels) -> None:
        _check_hardware(digitiser, channels)
        self._settings = settings
        self._sample_ns = digitiser.sample_ns
        self._tick_ns = TICK_NS[digitiser.sample_ns]
        self._pmts = [channels.crystal[name] for name in sorted(channels.crystal)]
        self.crystal = Crystal(settings.crystal, digitiser, channels.crystal)
        if self.crystal.samples > MAX_SAMPLES:
            raise InputError(f"simulation.crystal.trace_ns: a Pixie-16 record holds {MAX_SAMPLES} samples")
        campaign_rng = np.random.default_rng(settings.seed)  # does not depend on the run
        self.taggers = {
            name: TaggerCell(settings.taggers, channels.taggers[name], digitiser, campaign_rng)
            for name in sorted(channels.taggers)
        }

    def _hits(self, channel: Channel, time_ns: np.ndarray, raw: np.ndarray, **known: np.ndarray) -> Hits:
        """Return one channel's hits, with a row of `raw` each. Columns that are not `known` are zero."""
        timestamp_ns = tick_of(time_ns, self._sample_ns, self._tick_ns)
        values = {
            "board": channel.board,
            "channel": channel.channel,
            "timestamp_ns": timestamp_ns,
            "fine_ns": time_ns - timestamp_ns,
            **known,
        }
        columns: dict[str, Any] = {}
        for name, dtype in HIT_COLUMNS.items():
            columns[name] = np.full(len(time_ns), values.get(name, 0), dtype)
        offsets = np.arange(len(raw) + 1) * raw.shape[1]
        return Hits(**columns, offsets=offsets, samples=raw.ravel(), extra={})

    def timing_hits(self, channel: Channel, time_ns: np.ndarray) -> Hits:
        """Return hits without traces."""
        return self._hits(channel, time_ns, np.zeros((len(time_ns), 0), np.uint16))

    def _trace_hits(
        self,
        channel: Channel,
        adc: DigitiserInput,
        trigger_ns: np.ndarray,
        raw: np.ndarray,
        pileup: np.ndarray,
        rng: np.random.Generator,
    ) -> Hits:
        """Return hits with these traces, and with the energy and the flags that the board would add."""
        readout = adc.readout
        out_of_range = (raw.max(axis=1) == readout.adc_max) | (raw.min(axis=1) == 0)
        baseline_adc = raw[:, : readout.baseline_samples].mean(axis=1)
        area_adc = readout.sign * (raw.sum(axis=1, dtype=np.uint32) - baseline_adc * adc.samples)
        energy = np.clip(area_adc / _SUM_PER_ENERGY_UNIT, 0, 0xFFFF)
        return self._hits(
            channel,
            trigger_ns,
            raw,
            energy=np.where(pileup | out_of_range, 0, energy),
            pileup=pileup,
            out_of_range=out_of_range,
            cfd_failed=rng.random(len(raw)) < self._settings.cfd_failure_fraction,
        )

    def _surface_light(self, energy_kev: np.ndarray, rng: np.random.Generator) -> Light:
        """Draw pulses of the full nuclear shape, but with the fast decay of the surface."""
        bulk = self._settings.crystal
        shape = bulk.nuclear_shape.model_copy(update={"fast_decay_ns": self._settings.surface_decay_ns})
        surface = bulk.model_copy(update={"nuclear_shape": shape, "shapes_merge_kev": 0.0})
        nuclear = np.ones(len(energy_kev), bool)
        recorded_ns = self.crystal.response.recorded_ns
        return scintillate(energy_kev, nuclear, surface, len(self._pmts), recorded_ns, rng)

    def _light(self, events: Events, rng: np.random.Generator) -> Light:
        """Draw each event's photoelectrons, whether they are scintillation or noise."""
        is_flash = events.kind == "noise"
        is_pmt_noise = np.isin(events.kind, NOISE_KINDS)
        is_surface = events.kind == "surface"
        scintillation_kev = np.where(is_flash | is_pmt_noise | is_surface, 0.0, events.light_kev)
        light = self.crystal.scintillate(scintillation_kev, events.kind == "elastic", rng)

        pmts = len(self._pmts)
        if is_surface.any():
            light += self._surface_light(is_surface * events.light_kev, rng)
        mean_pe = events.light_kev * self._settings.crystal.light_yield_pe_per_kev
        if is_pmt_noise.any():
            light += noise_light(events.kind, mean_pe, pmts, self.crystal.response.recorded_ns, rng)
        return light + flash_light(is_flash * mean_pe, pmts, rng)

    def _crystal_hits(
        self, events: Events, start_ns: np.ndarray, gains: np.ndarray, rng: np.random.Generator
    ) -> Recorded:
        count = len(events)
        recorded_ns = self.crystal.response.recorded_ns
        light = self._light(events, rng)
        truth = light_truth(light, events.light_kev, self._settings.crystal, recorded_ns)

        # Pile-up is a second pulse, of an electron recoil, anywhere in the trace.
        has_pileup = (truth.photoelectrons > 0) & (rng.random(count) < self._settings.pileup_fraction)
        second_kev = has_pileup * background_light_kev(count, rng)
        second = self.crystal.scintillate(second_kev, np.zeros(count, bool), rng)
        second_start_ns = truth.first_ns + rng.uniform(0, recorded_ns, count)
        light += Light(second.event, second.pmt, second.time_ns + second_start_ns[second.event])

        traces, trigger_ns = self.crystal.record(light, start_ns, self._tick_ns, gains, rng)
        delays_ns = [pmt.delay_ns for pmt in self.crystal.response.pmts]
        first_trigger_ns = (trigger_ns - delays_ns).min(axis=1)
        triggered = first_trigger_ns - start_ns < _COINCIDENCE_NS
        hits = []
        for index, (channel, adc) in enumerate(zip(self._pmts, self.crystal.inputs, strict=True)):
            fired = triggered & (traces.length[:, index] > 0)
            raw = traces.raw[fired, index]
            flagged = second_kev[fired] > _FLAGGED_PILEUP_KEV
            hits.append(self._trace_hits(channel, adc, trigger_ns[fired, index], raw, flagged, rng))
        return Recorded(triggered, truth, hits)

    def _tagger_hits(
        self, cell: TaggerCell, events: Events, target_ns: np.ndarray, rng: np.random.Generator
    ) -> Hits:
        count = len(events)
        settings = self._settings.taggers
        trigger_ns = target_ns + events.tagger_ns + cell.delay_ns
        first_ns = trigger_ns - cell.input.trace_start_ns(trigger_ns, self._tick_ns)

        # Pile-up is a second pulse, of a gamma ray, anywhere in the trace.
        pileup_rows = np.flatnonzero(rng.random(count) < self._settings.pileup_fraction)
        second_kev = gamma_light_kev(len(pileup_rows), settings.threshold_kev, rng)
        second_ns = first_ns[pileup_rows] + rng.uniform(0, settings.recorded_ns, len(pileup_rows))
        raw = cell.record(
            rows=count,
            row=np.concatenate([np.arange(count), pileup_rows]),
            time_ns=np.concatenate([first_ns, second_ns]),
            light_kev=np.concatenate([events.tagger_light_kev, second_kev]),
            is_neutron=np.concatenate([events.tagger_neutron, np.zeros(len(pileup_rows), bool)]),
            rng=rng,
        )
        flagged = np.zeros(count, bool)
        flagged[pileup_rows] = second_kev > _FLAGGED_PILEUP_KEV
        return self._trace_hits(cell.channel, cell.input, trigger_ns, raw, flagged, rng)

    def record(
        self, events: Events, target_ns: np.ndarray, gains: np.ndarray, rng: np.random.Generator
    ) -> Recorded:
        """Detect the events. Their times count from `target_ns` on the clock, and `gains` are the PMTs'."""
        crystal = self._crystal_hits(events, target_ns + events.crystal_ns, gains, rng)
        hits = list(crystal.hits)
        for index, cell in enumerate(self.taggers.values()):
            in_tagger = crystal.triggered & (events.tagger == index)
            if in_tagger.any():
                hits.append(self._tagger_hits(cell, events[in_tagger], target_ns[in_tagger], rng))
        return Recorded(crystal.triggered, crystal.truth, hits)

    def read_out(self, parts: list[Hits]) -> memoryview:
        """Return these hits as the board would write them."""
        columns: dict[str, Any] = {}
        for name in HIT_COLUMNS:
            columns[name] = np.concatenate([getattr(part, name) for part in parts])
        lengths = np.concatenate([np.diff(part.offsets) for part in parts])
        samples = np.concatenate([part.samples for part in parts])
        hits = Hits(**columns, offsets=offsets_of(lengths), samples=samples, extra={})
        readout = hits.timestamp_ns // _READOUT_NS
        order = np.lexsort((hits.timestamp_ns, hits.channel, hits.board, readout))
        return encode(hits, self._sample_ns, order)
