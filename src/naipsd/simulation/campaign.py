"""One simulated run, written as Pixie-16 files and a table of its truth."""

import csv
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.settings.calibration import SOURCES
from naipsd.settings.setup import Beam, Channels, Digitiser
from naipsd.settings.simulation import PulseShape, RunConditions, Simulation
from naipsd.simulation.accelerator import Accelerator
from naipsd.simulation.crystal import per_pmt
from naipsd.simulation.daq import Daq, Recorded
from naipsd.simulation.events import Events, beam_events, recoil_events, source_events, untagged_events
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
_BLOCK_EVENTS = 20_000  # are drawn at once, which bounds the memory; another number gives other bytes
_WORD_BYTES = 4
_CLOCK_RANGE_NS = 8 * 2**48  # the Pixie-16's counter has 48 bits, and its shortest tick is 8 ns


def _under_conditions(settings: Simulation, conditions: RunConditions) -> Simulation:
    """Return the settings as they are in one run, apart from its gains and pauses."""

    def with_decay_time(shape: PulseShape) -> PulseShape:
        decays_ns = {
            "fast_decay_ns": shape.fast_decay_ns * conditions.decay_time,
            "slow_decay_ns": shape.slow_decay_ns * conditions.decay_time,
        }
        return shape.model_copy(update=decays_ns)

    crystal = settings.crystal
    of_crystal = {
        "afterglow_hz": conditions.afterglow_hz or crystal.afterglow_hz,
        "light_yield_pe_per_kev": crystal.light_yield_pe_per_kev * conditions.light,
        "electron_shape": with_decay_time(crystal.electron_shape),
        "nuclear_shape": with_decay_time(crystal.nuclear_shape),
    }
    of_run = {
        "crystal": crystal.model_copy(update=of_crystal),
        "surface_decay_ns": settings.surface_decay_ns * conditions.decay_time,
        "rate_hz": settings.rate_hz * conditions.rate,
    }
    return settings.model_copy(update=of_run)


def _event_source(
    name: str, kind: str, source: str | None, settings: Simulation, channels: Channels, beam: Beam
) -> tuple[int, Callable[..., Events]]:
    """Return how many events the run has, and a function that draws them, given `count` and `rng`."""
    nuclear_and_noise_fractions = {
        "nr": (1 - settings.nr_gamma_fraction, 0.0),
        "er": (0.0, 0.0),
        "noise": (0.0, 1.0),
    }
    if kind in nuclear_and_noise_fractions:
        nuclear_fraction, noise_fraction = nuclear_and_noise_fractions[kind]
        draw = partial(recoil_events, nuclear_fraction, noise_fraction, settings=settings)
        return settings.crystal_events, draw
    if kind == "untagged":
        return settings.crystal_events, partial(untagged_events, settings=settings)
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


def _batches(
    total: int, pauses_before: set[int], draw: Callable[..., Events], daq: Daq, rng: np.random.Generator
) -> Iterator[Events]:
    """Yield the run's events. A new batch starts at each event of `pauses_before`."""
    for start, stop in pairwise(sorted({*range(0, total, _BLOCK_EVENTS), *pauses_before, total})):
        block = draw(count=stop - start, rng=rng)
        for rows in daq.crystal.batches(block.light_kev):
            yield block[rows]


def _truth_rows(
    name: str, events: Events, target_ns: np.ndarray, recorded: Recorded, taggers: list[str]
) -> Iterator[tuple[Any, ...]]:
    """Yield the `TRUTH_COLUMNS` of each event that triggered."""
    truth = recorded.truth
    first_photon_ns = target_ns + events.crystal_ns + truth.first_ns
    tagger_names = np.array([*taggers, ""])  # NO_TAGGER, which is -1, takes the last
    is_nuclear = events.kind == "elastic"
    is_neither = np.isin(events.kind, ["noise", "surface", *NOISE_KINDS])
    columns = (
        np.rint(first_photon_ns).astype(np.int64),
        tagger_names[events.tagger],
        events.kind,
        events.light_kev.round(3),
        truth.photoelectrons,
        truth.mean_time_ns.round(2),
        truth.ideal_llr.round(4),
        np.select([is_nuclear, is_neither], [1, -1], 0),
    )
    triggered_columns = [column[recorded.triggered].tolist() for column in columns]
    for row in zip(*triggered_columns, strict=True):
        yield name, *row, "simulated"


def _split_among_files(stream: memoryview, first: int, stop: int, file_edges: np.ndarray) -> list[memoryview]:
    """Return each file's part of `stream`, which holds the events `first` to `stop` of the run.

    The `file_edges` count events. A file that ends within the stream is cut at any word, even in a record.
    """
    fractions_of_stream = np.clip((file_edges - first) / (stop - first), 0, 1)
    words = len(stream) // _WORD_BYTES
    cuts = _WORD_BYTES * (fractions_of_stream * words).astype(np.int64)
    return [stream[start:end] for start, end in pairwise(cuts)]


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
    """Write one run. The `raw_paths` hold equal fractions of it.

    Joined in order they are the same bytes however many there are, unless the run pauses between them.
    """
    if not raw_paths or len({*raw_paths, truth_path}) <= len(raw_paths):
        raise InputError(f"run {name}: needs one or more raw files and a truth file, all of different names")
    conditions = settings.conditions.get(name, RunConditions())
    settings = _under_conditions(settings, conditions)
    total, draw = _event_source(name, kind, source, settings, channels, beam)
    gain = per_pmt(conditions.gain, len(channels.crystal))
    gain_drift = per_pmt(conditions.gain_drift, len(channels.crystal))
    daq = Daq(settings, digitiser, channels)
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=tuple(name.encode())))
    accelerator = Accelerator(settings, beam, total, conditions.pauses, rng)
    file_edges = np.linspace(0, total, len(raw_paths) + 1)
    pauses_before: set[int] = set()
    if conditions.pauses.between_files_s:
        file_edges = file_edges.astype(np.int64)
        pauses_before = set(file_edges[1:-1].tolist())

    with ExitStack() as stack:
        # Every file is closed before any takes its final name.
        partial_truth = stack.enter_context(atomic_path(truth_path))
        partial_raw = [stack.enter_context(atomic_path(path)) for path in raw_paths]
        files = [stack.enter_context(path.open("wb")) for path in partial_raw]
        truth_file = stack.enter_context(partial_truth.open("w", encoding="utf-8", newline=""))
        table = csv.writer(truth_file, lineterminator="\n")
        table.writerow(TRUTH_COLUMNS)

        done = 0
        for events in _batches(total, pauses_before, draw, daq, rng):
            if done in pauses_before:
                accelerator.end_file()
            bunches = accelerator.next_bunches(len(events))
            target_ns = accelerator.at_target_ns(bunches)
            if target_ns[-1] > _CLOCK_RANGE_NS:
                raise InputError(
                    f"run {name}: would outlast the Pixie-16's clock, of 26 days; raise simulation.rate_hz, "
                    "or simulate more runs of fewer events"
                )
            fraction_of_run = (done + np.arange(len(events))[:, None]) / total
            gains = gain * (1 + gain_drift * fraction_of_run)
            recorded = daq.record(events, target_ns, gains, rng)
            hits = list(recorded.hits)
            if kind == "beam":
                hits += accelerator.timing_hits(bunches[recorded.triggered], daq, channels)

            pieces = _split_among_files(daq.read_out(hits), done, done + len(events), file_edges)
            for file, piece in zip(files, pieces, strict=True):
                file.write(piece)
            table.writerows(_truth_rows(name, events, target_ns, recorded, list(daq.taggers)))
            done += len(events)
