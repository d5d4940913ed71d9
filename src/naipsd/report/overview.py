"""The numbers of the report's tables on the selection and on the jobs."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from naipsd.core.table import Table
from naipsd.plots.numbers import bin_title

Record = dict[str, Any]


def selection(pairs: Iterable[tuple[Record, Iterable[Table]]], edges_kev: Sequence[float]) -> Record:
    """From each pair's summary, and its events' `label` and `energy_kev`. No bin includes its upper edge."""
    summaries, in_bins = [], np.zeros((2, len(edges_kev) - 1), int)
    total: dict[str, Counter[str]] = {}
    for summary, pieces in pairs:
        counts = np.zeros_like(in_bins)
        for piece in pieces:
            places = np.searchsorted(edges_kev, piece["energy_kev"], side="right")
            for label in (0, 1):
                own = places[piece["label"] == label]
                counts[label] += np.bincount(own, minlength=len(edges_kev) + 1)[1:-1]
        in_bins += counts
        first, *later = summary["flow"]
        flow = {"start": first} | {step["cut"]: step for step in later}
        flow["bins"] = {"electron": int(counts[0].sum()), "nuclear": int(counts[1].sum())}
        for cut, step in flow.items():
            total.setdefault(cut, Counter()).update({name: step[name] for name in step.keys() - {"cut"}})
        summaries.append(summary | {"flow": flow})
    # A cut that only some pairs have makes no total.
    shared = {cut: dict(step) for cut, step in total.items() if all(cut in own["flow"] for own in summaries)}
    titles = [bin_title(*edges) for edges in pairwise(edges_kev)]
    bins = list(zip(titles, *in_bins[::-1].tolist(), strict=True))
    return {"pairs": summaries, "total": shared, "bins": bins}


def hits(channels: Mapping[str, list[Record]]) -> Record:
    """From each run's channels. One without a beam uses only the crystal, so a name may come from another."""
    runs = {
        run: {(row["board"], row["channel"]): row["hits"] for row in rows} for run, rows in channels.items()
    }
    rows = sorted(
        (row["board"], row["channel"], row["used_as"] or "") for own in channels.values() for row in own
    )
    return {"runs": runs, "channels": {(board, channel): name for board, channel, name in rows}}


def rules(records: Mapping[str, Record]) -> dict[str, list[Record]]:
    """The records of the jobs, by rule."""
    by_rule: dict[str, list[Record]] = {}
    for name, record in records.items():
        if record:
            by_rule.setdefault(name.partition("/")[0], []).append(record)
    return by_rule
