"""The selected events of each run: a small table, and a flat file of their raw traces.

The flat file has the samples end to end, event after event and PMT after PMT, without padding or compression.
The table gives each event's first `byte` there and the `length` of each trace, so any event can be read.
"""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from naipsd.core.ragged import offsets_of
from naipsd.core.table import Table, join
from naipsd.pulses.containers import Pulses, Traces
from naipsd.pulses.preparation import Preparation
from naipsd.storage.atomic import atomic_path
from naipsd.storage.plainfiles import grouped, open_arrays, write_arrays
from naipsd.storage.provenance import Provenance

CHUNK_SAMPLES = 1 << 22  # a choice: 8 MB of 16-bit samples, like a block of a hit file


def _columns_by_pmt(traces: Traces) -> Table:
    """All that `Traces` holds beside the samples."""
    return {
        "length": traces.length,
        "start_ns": traces.start_ns,
        "gain": traces.gains,
        "afterglow_hz": traces.afterglows_hz,
    }


def write_selected(
    table_path: Path,
    traces_path: Path,
    table: Table,
    chunks: Iterable[Traces],
    pmts: int,
    provenance: Provenance,
) -> None:
    """Write both files of a run. `chunks` are the traces of the table's rows, in order and of one type."""
    # A run without selected events still needs the columns.
    no_traces = Traces(np.zeros((0, pmts, 1), np.uint16), np.zeros((0, pmts), np.int32), np.zeros((0, pmts)))
    pieces = [_columns_by_pmt(no_traces)]
    sample_type = no_traces.raw.dtype
    with atomic_path(traces_path) as partial, partial.open("wb") as stream:
        for traces in chunks:
            sample_type = traces.raw.dtype
            is_recorded = np.arange(traces.raw.shape[2]) < traces.length[:, :, None]
            stream.write(traces.raw[is_recorded].data)
            pieces.append(_columns_by_pmt(traces))

    columns = join(pieces)
    samples_per_event = columns["length"].sum(axis=1)
    columns["byte"] = offsets_of(samples_per_event)[:-1] * sample_type.itemsize
    record = provenance.record("selected", dtype=sample_type.str)
    write_arrays(table_path, grouped("events", table | columns), record)


class Selected:
    """All runs' selected events, in the order of the runs and then of time.

    `table` has a row for each event. Its column `source` is the position of the event's run in the lists.
    """

    def __init__(self, table_paths: list[Path], traces_paths: list[Path]) -> None:
        self._traces_paths = traces_paths
        self._sample_types = []
        tables = []
        for source, path in enumerate(table_paths):
            with open_arrays(path, "selected") as stored:
                table = stored.group("events")
                self._sample_types.append(np.dtype(stored.record["dtype"]))
            table["source"] = np.full(len(table["label"]), source)
            tables.append(table)
        self.table = join(tables)

    def _read_samples(self, source: int, rows: np.ndarray) -> np.ndarray:
        """The raw samples by event and PMT, padded with zeros. All rows must be of one run."""
        lengths = self.table["length"][rows]
        first_bytes = self.table["byte"][rows]
        raw = np.zeros((*lengths.shape, lengths.max(initial=1)), self._sample_types[source])
        with self._traces_paths[source].open("rb", buffering=0) as stream:
            for event, event_lengths in enumerate(lengths.tolist()):
                # One call reads an event's traces, which follow each other in the file, into their places.
                places = [raw[event, pmt, :length].data for pmt, length in enumerate(event_lengths)]
                bytes_read = os.preadv(stream.fileno(), places, first_bytes[event])
                if bytes_read != sum(event_lengths) * raw.itemsize:
                    raise OSError(0, "is shorter than its table says; delete it and run again", stream.name)
        return raw

    def _read_traces(self, source: int, rows: np.ndarray) -> Traces:
        # The files of an earlier release lack the conditions.
        conditions = {name: self.table[name][rows] for name in ("gain", "afterglow_hz") if name in self.table}
        return Traces(
            raw=self._read_samples(source, rows),
            length=self.table["length"][rows],
            start_ns=self.table["start_ns"][rows],
            **conditions,
        )

    def traces(self, rows: np.ndarray) -> Iterator[Traces]:
        """The traces of these rows, which must rise, in at least one chunk of bounded size."""
        if len(rows) == 0:
            yield self._read_traces(0, rows)
            return
        most_samples = int(self.table["length"].sum(axis=1).max(initial=1))
        events_per_chunk = max(1, CHUNK_SAMPLES // most_samples)
        sources = self.table["source"][rows]
        for source in np.unique(sources).tolist():
            rows_of_run = rows[sources == source]
            for start in range(0, len(rows_of_run), events_per_chunk):
                yield self._read_traces(source, rows_of_run[start : start + events_per_chunk])

    def pulses(self, rows: np.ndarray, preparation: Preparation, **switches: bool) -> Iterator[Pulses]:
        """The pulses of these rows, in chunks of bounded size. `switches` are those of `prepare`."""
        start = 0
        for traces in self.traces(rows):
            stop = start + len(traces)
            pulses = preparation.pulses(traces, **switches)
            has_waveforms = pulses.waveforms.shape[1] > 0
            if has_waveforms:
                pulses = pulses.compact()
            # These are the energies that the cuts saw, to the last digit, so no event strays over an edge.
            yield replace(pulses, energy_kev=self.table["energy_kev"][rows[start:stop]])
            start = stop

    def within(self, low_kev: float, high_kev: float) -> np.ndarray:
        """The rows from `low_kev` up to, but without, `high_kev`."""
        energy_kev = self.table["energy_kev"]
        return np.flatnonzero((energy_kev >= low_kev) & (energy_kev < high_kev))

    def even_sample(self, most_samples: int) -> np.ndarray:
        """Every n-th row of each class, with n such that its traces have at most about so many samples."""
        samples_per_event = self.table["length"].sum(axis=1)
        chosen = []
        for label in (0, 1):
            rows = np.flatnonzero(self.table["label"] == label)
            step = 1 + samples_per_event[rows].sum() // most_samples
            chosen.append(rows[::step])
        return np.sort(np.concatenate(chosen))
