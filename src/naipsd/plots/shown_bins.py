"""Which energy bins get a panel."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from naipsd.settings.outputs import Plots

Item = TypeVar("Item")


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many, evenly from the first to the last. One alone is the one below the middle."""
    if len(items) <= most:
        return list(items)
    if most == 1:
        return [items[(len(items) - 1) // 2]]
    return [items[place] for place in np.linspace(0, len(items) - 1, most).astype(int)]


def shown_bins(edges_kev: Sequence[float], analysed: Sequence[bool], plots: Plots) -> list[int]:
    """The places of the bins that are asked for; failing that of all, or of a spread of the analysed ones."""
    places, energies_kev, most = range(len(analysed)), plots.energies_kev, plots.most_bins
    asked = [
        place
        for place in places
        if any(edges_kev[place] <= energy < edges_kev[place + 1] for energy in energies_kev)
    ]
    if asked or len(places) <= most:
        return asked or list(places)
    return spread([place for place in places if analysed[place]] or places, most)
