"""What is counted of an untagged run, and the counts."""

from collections.abc import Iterable
from pathlib import Path

from naipsd.model.counting import ScoredRun
from naipsd.search.tally import RunTally
from naipsd.storage.plainfiles import grouped, open_arrays, write_arrays
from naipsd.storage.provenance import Provenance
from naipsd.storage.rootfiles import iterate_tree, open_root, read_record


def read_scored_run(path: Path) -> ScoredRun:
    """Of an applied file. Its events are read only as they are counted."""
    with open_root(path) as file:
        record, columns, events = (
            read_record(file, "applied"),
            file["events"].keys(),
            file["events"].num_entries,
        )
    return ScoredRun(
        iterate_tree(path, "events"), columns, events, record["file_spans_ns"], record["trace_ns"]
    )


def write_tally(path: Path, tally: RunTally, provenance: Provenance) -> None:
    arrays = (
        grouped("counts", tally.counts) | grouped("extremes", tally.extremes) | grouped("times", tally.times)
    )
    write_arrays(path, arrays, provenance.record("tally", run=tally.run, methods=tally.methods))


def read_tallies(paths: Iterable[Path]) -> list[RunTally]:
    tallies = []
    for path in paths:
        with open_arrays(path, "tally") as stored:
            groups = (stored.group(name) for name in ("counts", "times", "extremes"))
            tallies.append(RunTally(stored.record["run"], stored.record["methods"], *groups))
    return tallies
