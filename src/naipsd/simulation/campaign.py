"""One simulated run, written as Pixie-16 files and a table of its truth."""

import csv
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.settings.calibration import SOURCES
from naipsd.settings.setup import Beam, Channels, Digitiser
from naipsd.settings.simulation import RunConditions, Simulation
from naipsd.simulation.crystal import per_pmt
from naipsd.simulation.daq import Daq, Recorded
from naipsd.simulation.events import Events, beam_events, recoil_events, source_events
from naipsd.simulation.noise import NOISE_KINDS
from naipsd.storage.atomic import atomic_path

TRUTH_COLUMNS = (
    "run",
    "timestamp_ns",
    "tagger",
    "kind",
    "energy_kev",
    "photoelectrons",
    "mean_time_ns",
    "ideal_llr",
    "label",
    "data",
)
_BLOCK_EVENTS = 20_000
_DEAD_NS = 6000.0  # after a trace, so that events never overlap
_SYNC_JITTER_NS, _MONITOR_JITTER_NS = 0.1, 0.3
_MONITOR_BACKGROUND = 0.15
_DRIFT_CYCLES = (0.6, 1.4)  # per run
_WORD_BYTES = 4


class _Accelerator:
    """The bunches of one run. The sync signal keeps time with the clock; the bunches drift against it."""

    def __init__(self, settings: Simulation, beam: Beam, events: int, rng: np.random.Generator) -> None:
        self._settings, self._period_ns, self._rng = settings, beam.period_ns, rng
        self._first_ns = rng.uniform(5e9, 4e10)
        self._gap_ns = 1e9 / settings.rate_hz
        self._drift_per_ns = 2 * np.pi * rng.uniform(*_DRIFT_CYCLES) / (events * self._gap_ns)
        self._drift_phase = rng.uniform(0, 2 * np.pi)
        self._previous = self._latest = 0

    def next_bunches(self, count: int) -> np.ndarray:
        """The numbers of the bunches that make the next events."""
        gaps_ns = _DEAD_NS + self._settings.crystal.trace_ns + self._rng.exponential(self._gap_ns, count)
        bunches = self._latest + np.cumsum(np.ceil(gaps_ns / self._period_ns).astype(np.int64) + 1)
        self._previous, self._latest = self._latest, int(bunches[-1])
        return bunches

    def at_target_ns(self, bunches: np.ndarray) -> np.ndarray:
        elapsed_ns = bunches * self._period_ns
        drift_ns = self._settings.drift_ns * np.sin(self._drift_phase + self._drift_per_ns * elapsed_ns)
        return self._first_ns + elapsed_ns + drift_ns

    def timing_hits(self, bunches: np.ndarray, daq: Daq, channels: Channels) -> list[Hits]:
        """Monitor hits for the time of the latest events, and a sync hit for each bunch that left any hit."""
        rng, hits = self._rng, []
        if channels.phase_monitor:
            seen = np.unique(rng.integers(self._previous, self._latest, len(bunches)) + 1)
            offset_ns = np.where(
                rng.random(len(seen)) < _MONITOR_BACKGROUND,
                rng.uniform(0, self._period_ns, len(seen)),
                rng.normal(0, np.hypot(self._settings.bunch_sigma_ns, _MONITOR_JITTER_NS), len(seen)),
            )
            time_ns = self.at_target_ns(seen) + self._settings.monitor_delay_ns + offset_ns
            hits.append(daq.timing_hits(channels.phase_monitor, time_ns))
            bunches = np.union1d(bunches, seen)
        if channels.beam_sync:
            due_ns = self._first_ns + bunches * self._period_ns + self._settings.sync_delay_ns
            hits.append(daq.timing_hits(channels.beam_sync, rng.normal(due_ns, _SYNC_JITTER_NS)))
        return hits


def _event_source(
    name: str, kind: str, source: str | None, settings: Simulation, channels: Channels, beam: Beam
) -> tuple[int, Callable[..., Events]]:
    """How many events the run has, and what draws them, given `count` and `rng`."""
    nuclear_and_noise = {
        "nr": (1 - settings.nr_gamma_fraction, 0.0),
        "er": (0.0, 0.0),
        "untagged": (settings.untagged_nuclear_fraction, settings.untagged_noise_fraction),
        "noise": (0.0, 1.0),
    }
    if kind in nuclear_and_noise:
        return settings.crystal_events, partial(recoil_events, *nuclear_and_noise[kind], settings=settings)
    if kind == "calibration":
        if not source or not set(source.split("+")) <= set(SOURCES):
            raise InputError(f"run {name}: its source is {source}, but must be one of {', '.join(SOURCES)}")
        return settings.source_events, partial(source_events, source)
    if kind != "beam":
        raise InputError(
            f"run {name}: its kind is {kind}, but must be beam, calibration, nr, er, untagged or noise"
        )
    if not channels.taggers:
        raise InputError(f"channels.taggers: is empty, but the beam run {name} needs a tagger")
    taggers = [channels.taggers[tagger] for tagger in sorted(channels.taggers)]
    return settings.beam_events, partial(beam_events, settings=settings, beam=beam, taggers=taggers)


def _batches(total: int, draw: Callable[..., Events], daq: Daq, rng: np.random.Generator) -> Iterator[Events]:
    for start in range(0, total, _BLOCK_EVENTS):
        block = draw(count=min(_BLOCK_EVENTS, total - start), rng=rng)
        for rows in daq.crystal.batches(block.light_kev):
            yield block[rows]


def _truth_rows(
    name: str, events: Events, target_ns: np.ndarray, recorded: Recorded, taggers: list[str]
) -> Iterator[tuple[Any, ...]]:
    truth = recorded.truth
    columns = (
        np.rint(target_ns + events.crystal_ns + truth.first_ns).astype(np.int64),
        np.array([*taggers, ""])[events.tagger],
        events.kind,
        events.light_kev.round(3),
        truth.photoelectrons,
        truth.mean_time_ns.round(2),
        truth.ideal_llr.round(4),
        np.select([events.kind == "elastic", np.isin(events.kind, ["noise", *NOISE_KINDS])], [1, -1], 0),
    )
    for row in zip(*(column[recorded.triggered].tolist() for column in columns), strict=True):
        yield name, *row, "simulated"


def _pieces(stream: memoryview, first: int, stop: int, total: int, files: int) -> Iterator[memoryview]:
    """Each file's part of the bytes of events `first` to `stop`: equal shares of the run, cut at any word."""
    shares = np.clip((np.linspace(0, total, files + 1) - first) / (stop - first), 0, 1)
    cuts = _WORD_BYTES * (shares * (len(stream) // _WORD_BYTES)).astype(np.int64)
    return (stream[cuts[index] : cuts[index + 1]] for index in range(files))


def simulate_run(
    name: str,
    kind: str,
    source: str | None,
    settings: Simulation,
    digitiser: Digitiser,
    channels: Channels,
    beam: Beam,
    raw_paths: list[Path],
    truth_path: Path,
) -> None:
    """The files of `raw_paths`, joined in order, are the same bytes however many there are."""
    if not raw_paths or len({*raw_paths, truth_path}) <= len(raw_paths):
        raise InputError(f"run {name}: needs one or more raw files and a truth file, all of different names")
    total, draw = _event_source(name, kind, source, settings, channels, beam)
    conditions = settings.conditions.get(name, RunConditions())
    if conditions.afterglow_hz:
        crystal = settings.crystal.model_copy(update={"afterglow_hz": conditions.afterglow_hz})
        settings = settings.model_copy(update={"crystal": crystal})
    gain, drift = (per_pmt(each, len(channels.crystal)) for each in (conditions.gain, conditions.gain_drift))
    daq = Daq(settings, digitiser, channels)
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=tuple(name.encode())))
    accelerator = _Accelerator(settings, beam, total, rng)
    with ExitStack() as stack:
        partial_truth, *partial_raw = (
            stack.enter_context(atomic_path(path)) for path in [truth_path, *raw_paths]
        )
        files = [stack.enter_context(path.open("wb")) for path in partial_raw]
        truth_file = stack.enter_context(partial_truth.open("w", encoding="utf-8", newline=""))
        table = csv.writer(truth_file, lineterminator="\n")
        table.writerow(TRUTH_COLUMNS)
        done = 0
        for events in _batches(total, draw, daq, rng):
            bunches = accelerator.next_bunches(len(events))
            target_ns = accelerator.at_target_ns(bunches)
            progress = (done + np.arange(len(events))[:, None]) / total
            recorded = daq.record(events, target_ns, gain * (1 + drift * progress), rng)
            timing = (
                accelerator.timing_hits(bunches[recorded.triggered], daq, channels) if kind == "beam" else []
            )
            stream = daq.read_out(recorded.hits + timing)
            for file, piece in zip(
                files, _pieces(stream, done, done + len(events), total, len(files)), strict=True
            ):
                file.write(piece)
            table.writerows(_truth_rows(name, events, target_ns, recorded, list(daq.taggers)))
            done += len(events)
