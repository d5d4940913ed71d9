"""What the rule `tally` counted of each untagged run."""

from collections.abc import Iterable
from pathlib import Path

from naipsd.search.tally import RunTally
from naipsd.storage.plainfiles import open_arrays


def read_tallies(paths: Iterable[Path]) -> list[RunTally]:
    tallies = []
    for path in paths:
        with open_arrays(path, "tally") as stored:
            groups = (stored.group(name) for name in ("counts", "times", "extremes"))
            tallies.append(RunTally(stored.record["run"], stored.record["methods"], *groups))
    return tallies
