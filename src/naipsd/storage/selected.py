"""The selected events of each run: a small table, and their raw traces in a flat file to pick from."""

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

CHUNK_SAMPLES = 1 << 22
_BY_PMT = ("start_ns", "gain", "afterglow_hz")


def write_selected(
    table_path: Path,
    traces_path: Path,
    table: Table,
    chunks: Iterable[Traces],
    pmts: int,
    provenance: Provenance,
) -> None:
    """`chunks` are the traces of the table's rows, in order. All have one sample type."""
    layouts: list[Table] = [
        {"length": np.zeros((0, pmts), np.int32)} | dict.fromkeys(_BY_PMT, np.zeros((0, pmts)))
    ]
    dtype = np.dtype(np.uint16)
    with atomic_path(traces_path) as partial, partial.open("wb") as stream:
        for traces in chunks:
            dtype = traces.raw.dtype
            stream.write(traces.raw[np.arange(traces.raw.shape[2]) < traces.length[:, :, None]].data)
            layouts.append(
                {
                    "length": traces.length,
                    **dict(zip(_BY_PMT, (traces.start_ns, traces.gains, traces.afterglows_hz), strict=True)),
                }
            )
    layout = join(layouts)
    layout["byte"] = offsets_of(layout["length"].sum(axis=1))[:-1] * dtype.itemsize
    write_arrays(
        table_path, grouped("events", table | layout), provenance.record("selected", dtype=dtype.str)
    )


class Selected:
    """All runs' selected events, in the order of the runs and then of time."""

    def __init__(self, table_paths: list[Path], traces_paths: list[Path]) -> None:
        self._paths = traces_paths
        self._dtypes = []
        tables = []
        for source, path in enumerate(table_paths):
            with open_arrays(path, "selected") as stored:
                table = stored.group("events")
                self._dtypes.append(np.dtype(stored.record["dtype"]))
            tables.append(table | {"source": np.full(len(table["label"]), source)})
        self.table = join(tables)

    def _read(self, source: int, rows: np.ndarray) -> Traces:
        length = self.table["length"][rows]
        raw = np.zeros((*length.shape, length.max(initial=1)), self._dtypes[source])
        # Traces that follow each other both in the file and in `raw` are read at once.
        sizes, stride = length.astype(np.int64) * raw.itemsize, raw.shape[2] * raw.itemsize
        starts = (self.table["byte"][rows, None] + sizes.cumsum(axis=1) - sizes).ravel()
        places, ends = np.arange(sizes.size) * stride, starts + sizes.ravel()
        firsts = np.flatnonzero((starts != np.roll(ends, 1)) | (np.diff(starts, prepend=ends[-1:]) != stride))
        flat, sizes = raw.reshape(-1).view(np.uint8).data, np.add.reduceat(sizes.ravel(), firsts)
        with self._paths[source].open("rb", buffering=0) as stream:
            for start, place, size in np.stack([starts[firsts], places[firsts], sizes], axis=1).tolist():
                if os.preadv(stream.fileno(), [flat[place : place + size]], start) != size:
                    raise OSError(0, "is shorter than its table says; delete it and run again", stream.name)
        return Traces(raw, length, *(self.table[name][rows] for name in _BY_PMT if name in self.table))

    def traces(self, rows: np.ndarray) -> Iterator[Traces]:
        """Of these rows, which must rise, in at least one chunk of bounded size."""
        if len(rows) == 0:
            yield self._read(0, rows)
        step = max(1, CHUNK_SAMPLES // int(self.table["length"].sum(axis=1).max(initial=1)))
        for source in np.unique(self.table["source"][rows]).tolist():
            own = rows[self.table["source"][rows] == source]
            for start in range(0, len(own), step):
                yield self._read(source, own[start : start + step])

    def pulses(self, rows: np.ndarray, preparation: Preparation, **parts: bool) -> Iterator[Pulses]:
        """Of these rows, in pieces of bounded size. `parts` are the switches of `prepare`."""
        done = 0
        for traces in self.traces(rows):
            pulses = preparation.pulses(traces, **parts)
            pulses = pulses.compact() if pulses.waveforms.shape[1] else pulses
            # The energies that the cuts saw, to the last digit, so that no event strays over an edge.
            yield replace(pulses, energy_kev=self.table["energy_kev"][rows[done : done + len(traces)]])
            done += len(traces)

    def within(self, low_kev: float, high_kev: float) -> np.ndarray:
        return np.flatnonzero((self.table["energy_kev"] >= low_kev) & (self.table["energy_kev"] < high_kev))

    def even_sample(self, most_samples: int) -> np.ndarray:
        """Rows from all through each class, with at most about so many samples in its traces."""
        labels, samples = self.table["label"], self.table["length"].sum(axis=1)
        classes = [np.flatnonzero(labels == label) for label in (0, 1)]
        return np.sort(np.concatenate([rows[:: 1 + samples[rows].sum() // most_samples] for rows in classes]))
