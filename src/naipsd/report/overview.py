"""The numbers of the report's tables on the selection, the channels and the jobs."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from naipsd.core.table import Table
from naipsd.plots.numbers import bin_title
from naipsd.selection.cuts import ELECTRON, NUCLEAR

Record = dict[str, Any]
CutFlow = dict[str, Record]  # the counts that are left after each cut, by the cut's name


class BinCounts(NamedTuple):
    title: str
    nuclear: int
    electron: int


def _count_in_bins(chunks: Iterable[Table], edges_kev: Sequence[float]) -> np.ndarray:
    """The events of each class in each energy bin. No bin includes its upper edge, not even the last."""
    bin_count = len(edges_kev) - 1
    counts = np.zeros((2, bin_count), int)
    for chunk in chunks:
        bin_index = np.searchsorted(edges_kev, chunk["energy_kev"], side="right") - 1
        in_a_bin = (bin_index >= 0) & (bin_index < bin_count)
        for label in (ELECTRON, NUCLEAR):
            counts[label] += np.bincount(bin_index[in_a_bin & (chunk["label"] == label)], minlength=bin_count)
    return counts


def _cut_flow(steps: Sequence[Record], counts: np.ndarray) -> CutFlow:
    """A pair's stored steps, with the first called "start", and a last one, "bins", from `counts`."""
    flow = {"start": steps[0]}
    for step in steps[1:]:
        flow[step["cut"]] = step
    flow["bins"] = {"electron": int(counts[ELECTRON].sum()), "nuclear": int(counts[NUCLEAR].sum())}
    return flow


def _summed_flow(flows: Sequence[CutFlow]) -> CutFlow:
    """The sum over the pairs. A cut that only some pairs have is left out."""
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for flow in flows:
        for cut, step in flow.items():
            totals[cut].update({name: count for name, count in step.items() if name != "cut"})
    summed = {}
    for cut, total in totals.items():
        if all(cut in flow for flow in flows):
            summed[cut] = dict(total)
    return summed


def selection(pairs: Iterable[tuple[Record, Iterable[Table]]], edges_kev: Sequence[float]) -> Record:
    """Each pair's cut flow down to the energy bins, the sum of those, and the counts in each bin.

    A pair is given as its summary, and chunks of its events with the columns `label` and `energy_kev`.
    """
    summaries = []
    total_counts = np.zeros((2, len(edges_kev) - 1), int)
    for summary, chunks in pairs:
        counts = _count_in_bins(chunks, edges_kev)
        total_counts += counts
        summaries.append(summary | {"flow": _cut_flow(summary["flow"], counts)})
    bins = []
    for index, (low_kev, high_kev) in enumerate(pairwise(edges_kev)):
        nuclear = int(total_counts[NUCLEAR, index])
        electron = int(total_counts[ELECTRON, index])
        bins.append(BinCounts(bin_title(low_kev, high_kev), nuclear, electron))
    total_flow = _summed_flow([summary["flow"] for summary in summaries])
    return {"pairs": summaries, "total": total_flow, "bins": bins}


def hits(channels_by_run: Mapping[str, list[Record]]) -> Record:
    """Each run's number of hits in each channel, and each channel's use, both by (board, channel).

    A run without a beam uses only the crystal, so a channel counts as used if any run uses it.
    """
    hits_by_run: dict[str, dict[tuple[int, int], int]] = {}
    uses: dict[tuple[int, int], str] = {}
    for run, rows in channels_by_run.items():
        hits_by_run[run] = {}
        for row in rows:
            address = (row["board"], row["channel"])
            hits_by_run[run][address] = row["hits"]
            uses[address] = row["used_as"] or uses.get(address, "")
    return {"runs": hits_by_run, "channels": dict(sorted(uses.items()))}


def rules(records: Mapping[str, Record]) -> dict[str, list[Record]]:
    """Group the records of jobs, given by the job's name, by their rule. Missing records are left out."""
    by_rule: dict[str, list[Record]] = {}
    for job, record in records.items():
        if record:
            rule, _, _ = job.partition("/")
            by_rule.setdefault(rule, []).append(record)
    return by_rule
