"""Which energy bins get a panel."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from naipsd.settings.outputs import Plots

Item = TypeVar("Item")


def spread(items: Sequence[Item], max_count: int) -> list[Item]:
    """At most `max_count` items, evenly spaced from the first to the last. A single one is the middle one."""
    if len(items) <= max_count:
        return list(items)
    if max_count == 1:
        return [items[(len(items) - 1) // 2]]
    indices = np.linspace(0, len(items) - 1, max_count).astype(int)
    return [items[index] for index in indices]


def shown_bins(edges_kev: Sequence[float], analysed: Sequence[bool], plots: Plots) -> list[int]:
    """The indices of the bins to draw.

    They are those that hold `plots.energies_kev`. If none does, they are all bins, or an even spread of
    the analysed ones where there are more than `plots.most_bins`.
    """
    requested = []
    for index, (low_kev, high_kev) in enumerate(pairwise(edges_kev)):
        if any(low_kev <= energy_kev < high_kev for energy_kev in plots.energies_kev):
            requested.append(index)
    if requested:
        return requested
    all_bins = list(range(len(analysed)))
    if len(all_bins) <= plots.most_bins:
        return all_bins
    analysed_bins = [index for index in all_bins if analysed[index]]
    return spread(analysed_bins or all_bins, plots.most_bins)
