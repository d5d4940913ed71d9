"""The scored events of an untagged run, ready to be counted, and the file of their counts."""

from collections.abc import Iterable
from pathlib import Path

from naipsd.model.counting import ScoredRun
from naipsd.search.decay_time import RunState
from naipsd.search.tally import RunTally
from naipsd.storage.plainfiles import grouped, open_arrays, write_arrays
from naipsd.storage.provenance import Provenance
from naipsd.storage.rootfiles import iterate_tree, open_root, read_record


def read_scored_run(path: Path) -> ScoredRun:
    """Open an applied file. Its events are read only as they are counted."""
    with open_root(path) as file:
        record = read_record(file, "applied")
        columns = file["events"].keys()
        events = file["events"].num_entries
    return ScoredRun(
        pieces=iterate_tree(path, "events"),
        timestamps_ns=(piece["timestamp_ns"] for piece in iterate_tree(path, "events", ["timestamp_ns"])),
        columns=columns,
        events=events,
        file_spans_ns=record["file_spans_ns"],
        trace_ns=record["trace_ns"],
        state=RunState(**record.get("run_state", {})),  # earlier releases stored none
    )


def write_tally(path: Path, tally: RunTally, provenance: Provenance) -> None:
    arrays = {
        **grouped("counts", tally.counts),
        **grouped("extremes", tally.extremes),
        **grouped("times", tally.times),
    }
    write_arrays(path, arrays, provenance.record("tally", run=tally.run, methods=tally.methods))


def read_tallies(paths: Iterable[Path]) -> list[RunTally]:
    tallies = []
    for path in paths:
        with open_arrays(path, "tally") as stored:
            tally = RunTally(
                run=stored.record["run"],
                methods=stored.record["methods"],
                counts=stored.group("counts"),
                times=stored.group("times"),
                extremes=stored.group("extremes"),
            )
        tallies.append(tally)
    return tallies
