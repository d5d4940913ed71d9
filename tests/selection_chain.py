"""Raw files to selected events without the workflow, and how the result compares with a truth table."""

import csv
from dataclasses import dataclass

import numpy as np

from naipsd.calibration.photoelectron.response import measure_response
from naipsd.core.hits import Hits
from naipsd.core.table import join, take
from naipsd.formats.registry import read_hits
from naipsd.selection.cuts import select_pair
from naipsd.selection.events import build_events
from naipsd.selection.hit_features import hit_features
from naipsd.selection.phase import measure_drift
from naipsd.selection.stream import TimedBlock
from naipsd.selection.traces import crystal_events
from naipsd.settings.cuts import PairCuts
from naipsd.settings.pulses import Coincidence, Integration
from naipsd.settings.setup import Beam, Channels, Digitiser


def blocks_of(hits, size):
    """Of `Hits` or of a feature table."""
    is_table = isinstance(hits, dict)
    times = hits["timestamp_ns"] if is_table else hits.timestamp_ns
    return [
        TimedBlock(
            int(times[rows].min()),
            int(times[rows].max()),
            lambda rows=rows: take(hits, rows) if is_table else hits[rows],
        )
        for rows in (slice(start, start + size) for start in range(0, len(times), size))
    ]


@dataclass(frozen=True)
class Apparatus:
    digitiser: Digitiser
    channels: Channels
    beam: Beam

    @classmethod
    def of(cls, config):
        return cls(Digitiser(**config["digitiser"]), Channels(**config["channels"]), Beam(**config["beam"]))

    def read(self, paths):
        return Hits.concatenate(list(read_hits(sorted(paths), self.digitiser)))

    def response(self, hits):
        pmts = self.channels.crystal
        sample = next(crystal_events(blocks_of(hits, len(hits)), pmts, self.digitiser, Coincidence()))
        return measure_response(sample.traces, pmts, self.digitiser)[0]

    def features(self, hits, response):
        table = hit_features(hits, self.channels, self.digitiser, response, Integration())
        return table | {"part": np.zeros(len(table["entry"]), np.int32)}

    def events(self, features, block_size=5000):
        blocks = blocks_of(features, block_size)
        period_ns = self.beam.period_ns
        drift = measure_drift(blocks, self.channels, period_ns)
        return join(list(build_events(blocks, self.channels, Coincidence(), period_ns, drift)))

    def labels(self, events):
        label = np.full(len(events["tagger"]), -1)
        for index, (name, tagger) in enumerate(sorted(self.channels.taggers.items())):
            rows = events["tagger"] == index
            label[rows] = select_pair(
                take(events, rows), name, tagger, self.beam, PairCuts(), 0.5, (2, 40)
            ).label
        return label


def with_truth(events, truth_path, run):
    """Adds the true `kind` and `true_kev`, and an `energy_kev` on the true scale. Also counts the true
    recoils of 5 to 30 keV, whether or not they made an event."""
    with truth_path.open() as file:
        rows = sorted(
            (row for row in csv.DictReader(file) if row["run"] == run),
            key=lambda row: int(row["timestamp_ns"]),
        )
    time_ns = np.array([int(row["timestamp_ns"]) for row in rows])
    kind = np.array([row["kind"] for row in rows])
    true_kev = np.array([float(row["energy_kev"]) for row in rows])
    match = np.searchsorted(time_ns, events["timestamp_ns"] - 2000).clip(max=len(rows) - 1)
    matched = np.abs(time_ns[match] - events["timestamp_ns"]) <= 2000
    bright = matched & (true_kev[match] > 15)
    kev_per_pe = 1 / np.median(events["charge_pe"][bright] / true_kev[match][bright])
    known = {
        "kind": np.where(matched, kind[match], "none"),
        "true_kev": true_kev[match],
        "energy_kev": events["charge_pe"] * kev_per_pe,
    }
    return events | known, np.count_nonzero((kind == "elastic") & (true_kev >= 5) & (true_kev < 30))


def quality(events, label, recoils):
    """The purity of each sample, and the fraction of the true 5-30 keV `recoils` that is kept."""
    kind = events["kind"]
    in_range = (events["true_kev"] >= 5) & (events["true_kev"] < 30)
    kept = np.count_nonzero((label == 1) & (kind == "elastic") & in_range)
    return (kind[label == 1] == "elastic").mean(), (kind[label == 0] == "gamma").mean(), kept / recoils
