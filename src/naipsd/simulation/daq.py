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
from naipsd.simulation.electronics import Input, tick_of
from naipsd.simulation.events import Events
from naipsd.simulation.noise import NOISE_KINDS, noise_light
from naipsd.simulation.pixie_writer import FIRMWARE, MAX_SAMPLES, TICK_NS, encode
from naipsd.simulation.scintillation import Light, LightTruth, light_truth
from naipsd.simulation.spectra import background_light_kev
from naipsd.simulation.taggers import TaggerCell, gamma_light_kev

_READOUT_NS = 2e8  # each readout empties one channel after another, so a file is not in time order
_WIDE_ADDRESS_FIRMWARE = 46540  # at 250 MSPS, changes the layout of the first word
_COINCIDENCE_NS = 1000.0  # an event is recorded only if the crystal triggers this soon
_SLOTS = range(2, 15)
_FLASH_DECAY_NS, _FLASH_CROSSTALK = 12.0, 0.08
_NOTICED_PILEUP_KEV = 100.0  # the board's own filter misses a fainter second pulse
_SUM_PER_ENERGY_UNIT = 8


@dataclass(frozen=True)
class Recorded:
    """Of a batch of events."""

    triggered: np.ndarray
    truth: LightTruth
    hits: list[Hits]


def _check_hardware(digitiser: Digitiser, channels: Channels) -> None:
    if digitiser.format not in (None, "pixie16"):
        raise InputError(f"digitiser.format: is {digitiser.format}, but the simulation writes pixie16")
    if digitiser.sample_ns not in TICK_NS:
        raise InputError(f"digitiser.sample_ns: is {digitiser.sample_ns:g}, but a Pixie-16 has 2, 4 or 10")
    if digitiser.firmware < FIRMWARE or (
        digitiser.sample_ns == 4 and digitiser.firmware >= _WIDE_ADDRESS_FIRMWARE
    ):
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
    """The detectors and their digitiser. It is the same in every run of a campaign."""

    def __init__(self, settings: Simulation, digitiser: Digitiser, channels: Channels) -> None:
        _check_hardware(digitiser, channels)
        self._settings = settings
        self._sample_ns = digitiser.sample_ns
        self._tick_ns = TICK_NS[digitiser.sample_ns]
        self._pmts = [channels.crystal[name] for name in sorted(channels.crystal)]
        self.crystal = Crystal(settings.crystal, digitiser, channels.crystal)
        if self.crystal.samples > MAX_SAMPLES:
            raise InputError(f"simulation.crystal.trace_ns: a Pixie-16 record holds {MAX_SAMPLES} samples")
        cabling = np.random.default_rng(settings.seed)
        self.taggers = {
            name: TaggerCell(settings.taggers, channels.taggers[name], digitiser, cabling)
            for name in sorted(channels.taggers)
        }

    def _hits(self, channel: Channel, time_ns: np.ndarray, raw: np.ndarray, **known: np.ndarray) -> Hits:
        timestamp_ns = tick_of(time_ns, self._sample_ns, self._tick_ns)
        given = {"board": channel.board, "channel": channel.channel, "timestamp_ns": timestamp_ns, **known}
        given["fine_ns"] = time_ns - timestamp_ns
        columns: dict[str, Any] = {
            name: np.full(len(time_ns), given.get(name, 0), kind) for name, kind in HIT_COLUMNS.items()
        }
        return Hits(**columns, offsets=np.arange(len(raw) + 1) * raw.shape[1], samples=raw.ravel(), extra={})

    def timing_hits(self, channel: Channel, time_ns: np.ndarray) -> Hits:
        """Hits without traces."""
        return self._hits(channel, time_ns, np.zeros((len(time_ns), 0), np.uint16))

    def _trace_hits(
        self,
        channel: Channel,
        source: Input,
        trigger_ns: np.ndarray,
        raw: np.ndarray,
        pileup: np.ndarray,
        rng: np.random.Generator,
    ) -> Hits:
        readout = source.readout
        out_of_range = (raw.max(axis=1) == readout.adc_max) | (raw.min(axis=1) == 0)
        baseline = raw[:, : readout.baseline_samples].mean(axis=1)
        area = readout.sign * (raw.sum(axis=1, dtype=np.uint32) - baseline * source.samples)
        return self._hits(
            channel,
            trigger_ns,
            raw,
            energy=np.where(pileup | out_of_range, 0, np.clip(area / _SUM_PER_ENERGY_UNIT, 0, 0xFFFF)),
            pileup=pileup,
            out_of_range=out_of_range,
            cfd_failed=rng.random(len(raw)) < self._settings.cfd_failure_fraction,
        )

    def _light(self, events: Events, rng: np.random.Generator) -> Light:
        flash, noise = events.kind == "noise", np.isin(events.kind, NOISE_KINDS)
        light = self.crystal.scintillate(
            np.where(flash | noise, 0.0, events.light_kev), events.kind == "elastic", rng
        )
        mean = events.light_kev * self._settings.crystal.light_yield_pe_per_kev
        if noise.any():
            light += noise_light(events.kind, mean, len(self._pmts), self.crystal.response.recorded_ns, rng)
        event = np.repeat(np.arange(len(events)), rng.poisson(flash * mean))
        pmt = rng.integers(2, size=len(events))[event] + (rng.random(len(event)) < _FLASH_CROSSTALK)
        return light + Light(event, pmt % len(self._pmts), rng.exponential(_FLASH_DECAY_NS, len(event)))

    def _crystal_hits(
        self, events: Events, start_ns: np.ndarray, gains: np.ndarray, rng: np.random.Generator
    ) -> Recorded:
        count, recorded_ns = len(events), self.crystal.response.recorded_ns
        light = self._light(events, rng)
        truth = light_truth(light, events.light_kev, self._settings.crystal, recorded_ns)
        piled = (truth.photoelectrons > 0) & (rng.random(count) < self._settings.pileup_fraction)
        second_kev = piled * background_light_kev(count, rng)
        second = self.crystal.scintillate(second_kev, np.zeros(count, bool), rng)
        later_ns = truth.first_ns + rng.uniform(0, recorded_ns, count)
        light += Light(second.event, second.pmt, second.time_ns + later_ns[second.event])
        traces, trigger_ns = self.crystal.record(light, start_ns, self._tick_ns, gains, rng)
        delays_ns = [pmt.delay_ns for pmt in self.crystal.response.pmts]
        triggered = (trigger_ns - delays_ns).min(axis=1) - start_ns < _COINCIDENCE_NS
        hits = []
        for index, (channel, source) in enumerate(zip(self._pmts, self.crystal.inputs, strict=True)):
            hit = triggered & (traces.length[:, index] > 0)
            noticed = second_kev[hit] > _NOTICED_PILEUP_KEV
            hits.append(
                self._trace_hits(
                    channel, source, trigger_ns[hit, index], traces.raw[hit, index], noticed, rng
                )
            )
        return Recorded(triggered, truth, hits)

    def _tagger_hits(
        self, cell: TaggerCell, events: Events, target_ns: np.ndarray, rng: np.random.Generator
    ) -> Hits:
        count, settings = len(events), self._settings.taggers
        trigger_ns = target_ns + events.tagger_ns + cell.delay_ns
        first_ns = trigger_ns - cell.input.trace_start_ns(trigger_ns, self._tick_ns)
        piled = np.flatnonzero(rng.random(count) < self._settings.pileup_fraction)
        second_kev = gamma_light_kev(len(piled), settings.threshold_kev, rng)
        raw = cell.record(
            count,
            np.concatenate([np.arange(count), piled]),
            np.concatenate([first_ns, first_ns[piled] + rng.uniform(0, settings.recorded_ns, len(piled))]),
            np.concatenate([events.tagger_light_kev, second_kev]),
            np.concatenate([events.tagger_neutron, np.zeros(len(piled), bool)]),
            rng,
        )
        noticed = np.isin(np.arange(count), piled[second_kev > _NOTICED_PILEUP_KEV])
        return self._trace_hits(cell.channel, cell.input, trigger_ns, raw, noticed, rng)

    def record(
        self, events: Events, target_ns: np.ndarray, gains: np.ndarray, rng: np.random.Generator
    ) -> Recorded:
        """`target_ns` is the clock time from which each event's own times count. `gains` are the PMTs'."""
        crystal = self._crystal_hits(events, target_ns + events.crystal_ns, gains, rng)
        hits = list(crystal.hits)
        for index, cell in enumerate(self.taggers.values()):
            own = crystal.triggered & (events.tagger == index)
            if own.any():
                hits.append(self._tagger_hits(cell, events[own], target_ns[own], rng))
        return Recorded(crystal.triggered, crystal.truth, hits)

    def read_out(self, parts: list[Hits]) -> memoryview:
        """These hits as the board would write them."""
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in HIT_COLUMNS
        }
        hits = Hits(
            **columns,
            offsets=offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])),
            samples=np.concatenate([part.samples for part in parts]),
            extra={},
        )
        order = np.lexsort((hits.timestamp_ns, hits.channel, hits.board, hits.timestamp_ns // _READOUT_NS))
        return encode(hits, self._sample_ns, order)
