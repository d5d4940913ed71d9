"""A quantity against energy, read from a user's table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.number_table import NumberTable

# Our names for a bin's edges, and those of COSINE-100's files.
_LOW_EDGE = ("e_low_kev", "energy_min")
_HIGH_EDGE = ("e_high_kev", "energy_max")
_POINTS_PER_BIN = 64  # of the midpoint rule; a choice
_RANGE_TOLERANCE = 1e-3  # a table's ends may be rounded


@dataclass(frozen=True)
class Curve:
    """Straight lines through points of rising energy. A step is two points at one energy."""

    origin: str
    energy_kev: np.ndarray
    values: np.ndarray
    holds_above: bool = False  # the last value holds above the last point

    def means(self, edges_kev: np.ndarray, range_key: str) -> np.ndarray:
        """Return the curve's mean in each bin. `range_key` is the setting that the edges come from."""
        low_kev = self.energy_kev[0]
        high_kev = self.energy_kev[-1]
        starts_too_late = edges_kev[0] < low_kev * (1 - _RANGE_TOLERANCE)
        ends_too_early = edges_kev[-1] > high_kev * (1 + _RANGE_TOLERANCE) and not self.holds_above
        if starts_too_late or ends_too_early:
            raise InputError(
                f"{self.origin}: covers {low_kev:.3g} to {high_kev:.3g} keV, but the search runs from "
                f"{edges_kev[0]:.3g} to {edges_kev[-1]:.3g}; extend the table, or set {range_key}"
            )
        midpoints = (np.arange(_POINTS_PER_BIN) + 0.5) / _POINTS_PER_BIN
        points_kev = edges_kev[:-1, None] + np.diff(edges_kev)[:, None] * midpoints
        return np.asarray(np.interp(points_kev, self.energy_kev, self.values).mean(axis=1))


def read_bins_kev(table: NumberTable) -> np.ndarray:
    """Return each row's lower and upper edge, as (rows, 2)."""
    low_kev = table.numbers(*_LOW_EDGE, within=(0, np.inf))
    high_kev = table.numbers(*_HIGH_EDGE, within=(0, np.inf))
    table.refuse(high_kev <= low_kev, "its bin ends before it starts")
    return np.stack([low_kev, high_kev], axis=1)


def read_curve(
    path: str, names: tuple[str, ...], within: tuple[float, float], holds_above: bool = False
) -> Curve:
    """Read a table of values at points, or in adjoining bins."""
    table = NumberTable(Path(path))
    values = table.numbers(*names, within=within)
    if not table.has(*_LOW_EDGE):
        energy_kev = table.numbers("energy_kev", "energy", within=(0, np.inf))
        table.refuse(np.diff(energy_kev, prepend=-1) <= 0, "its energy is not above that of the row before")
        return Curve(path, energy_kev, values, holds_above)
    bins_kev = read_bins_kev(table)
    low_kev, high_kev = bins_kev.T
    adjoins = np.isclose(low_kev, [low_kev[0], *high_kev[:-1]])
    table.refuse(~adjoins, "its bin does not start where the one before ends")
    return Curve(path, bins_kev.ravel(), np.repeat(values, 2), holds_above)


def read_efficiency(path: str | None) -> Curve | None:
    """Read the table of an efficiency, if a setting names one."""
    return read_curve(path, ("efficiency",), within=(0, 1), holds_above=True) if path else None
