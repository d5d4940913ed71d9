"""The likelihood of an event's photoelectron times, integrated over the unknown start of its scintillation.

These are equations 5 to 7 of docs/discriminants.md. The first few peaks may be stray light. For each
plausible number of those, the integral runs over the delay from the start to the next peak. Its nodes follow
the distribution of that delay, so a few suffice.

The kernels call each other and read these constants, which is why they share one file (see `core.compiled`).
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Photons

# Stored templates rest on these two. The cells are even in the square root of time, which resolves the rise
# and spares the tail. A late arrival moves the window's end past its nominal place, so they run further.
CELLS = 512
_SPAN_WINDOWS = 1.25

# These are choices, which trade the accuracy of the integral against its cost.
_NODES = 10  # of the Gauss-Legendre rule
_LAST_NODE = 3.3  # the integral ends where the square of this many photoelectrons should already have come
_MAX_STRAY_PEAKS = 8  # before the start
_NEGLIGIBLE_LOG_RATIO = 6.0  # a number of stray peaks is left out if it is this much less likely than none

# These are choices too. A peak counts at most so many times the largest of its neighbours on both sides.
_MAX_COUNT_RATIO = 2.0
_NEIGHBOURS = 2  # on each side

_PhotonArrays = tuple[np.ndarray, np.ndarray, np.ndarray]  # the offsets, times and counts of `Photons`


def cell_edges_ns(window_ns: float) -> np.ndarray:
    """The edges of a template's cells, from the start of the scintillation."""
    return _SPAN_WINDOWS * window_ns * np.linspace(0, 1, CELLS + 1) ** 2


def _cell_scale(window_ns: float) -> float:
    """A time lies in the cell `sqrt(time_ns * cell_scale)`."""
    return CELLS**2 / (_SPAN_WINDOWS * window_ns)


@kernel
def _limit_counts(offsets: np.ndarray, time_ns: np.ndarray, count: np.ndarray, limited: np.ndarray) -> bool:
    """Fills in the `limited` counts. Returns whether every event is in time order."""
    ordered = True
    for event in range(len(offsets) - 1):
        first = offsets[event]
        stop = offsets[event + 1]
        for peak in range(first, stop):
            ordered &= peak == first or time_ns[peak - 1] <= time_ns[peak]
            limited[peak] = count[peak]
            if count[peak] > _MAX_COUNT_RATIO:
                largest_nearby = 1.0
                for other in range(max(first, peak - _NEIGHBOURS), min(stop, peak + _NEIGHBOURS + 1)):
                    if other != peak:
                        largest_nearby = max(largest_nearby, np.float64(count[other]))
                limited[peak] = min(np.float64(count[peak]), _MAX_COUNT_RATIO * largest_nearby)
    return ordered


def without_bursts(photons: Photons) -> Photons:
    """In time order, and with no peak counting far more than those beside it: that one is an afterpulse."""
    offsets = np.ascontiguousarray(photons.offsets, np.int64)
    time_ns = np.ascontiguousarray(photons.time_ns, np.float32)
    limited = np.empty(len(time_ns), np.float32)
    if _limit_counts(offsets, time_ns, np.ascontiguousarray(photons.count, np.float32), limited):
        return Photons(offsets, time_ns, limited)
    event = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    order = np.lexsort((time_ns, event))
    return without_bursts(Photons(offsets, time_ns[order], photons.count[order]))


class _Tables(NamedTuple):
    """The templates with their stray light (docs/discriminants.md, equation 5), as the kernels read them."""

    log_density: np.ndarray  # (energies, classes, cells): ln h
    log_integral: np.ndarray  # (energies, classes, cell edges): ln H
    delay_ns: np.ndarray  # d(z) of equation 7, at even steps of z from 0 to `_LAST_NODE`
    nodes: np.ndarray  # of the quadrature, on (0, 1)
    node_weights: np.ndarray
    log_stray_rate: float  # ln of the stray light's density, per ns
    peak_rate: float  # the greatest density of the mean template, per ns
    cell_scale: float


@kernel
def _interpolate(table: np.ndarray, index: float) -> tuple[float, float]:
    """The value at a fractional index, and the slope there."""
    below = min(int(index), len(table) - 2)
    slope = table[below + 1] - table[below]
    return table[below] + slope * min(index - below, 1.0), slope


@kernel
def _sum_log_density(
    time_ns: np.ndarray, count: np.ndarray, start_ns: float, cell_scale: float, log_density: np.ndarray
) -> tuple[float, float]:
    """The sum of n ln h(t - s) over the peaks, for electron recoils and for nuclear recoils."""
    # This is the innermost loop. Single precision and unsigned indices make it quicker.
    start = np.float32(start_ns)
    scale = np.float32(cell_scale)
    electron = nuclear = 0.0
    for peak in range(len(time_ns)):
        cell = min(np.uint32(np.sqrt(abs(time_ns[peak] - start) * scale)), np.uint32(CELLS - 1))
        electron += count[peak] * log_density[0, cell]
        nuclear += count[peak] * log_density[1, cell]
    return electron, nuclear


@kernel
def _tabulate_integrand(
    time_ns: np.ndarray,
    count: np.ndarray,
    energy_index: int,
    tables: _Tables,
    window_ns: float,
    starts_ns: np.ndarray,
    widths_ns: np.ndarray,
    log_integrand: np.ndarray,
) -> int:
    """The nodes of one event's integral (docs/discriminants.md, equation 7). Returns how many there are.

    It fills in each node's start, its weight as a width in time, and `log_integrand` by (class, node).
    """
    light = 0.0  # the photoelectrons that come after the start
    for peak in range(len(count)):
        light += count[peak]
    if not light > 0:
        return 0

    log_density = tables.log_density[energy_index]
    log_integral = tables.log_integral[energy_index]
    stray_cost = np.log(tables.peak_rate) - tables.log_stray_rate
    stray_light = 0.0
    rough_log_ratio = 0.0  # of this number of stray peaks against none, for an exponential pulse
    used = 0
    for first in range(min(len(count), _MAX_STRAY_PEAKS + 1)):  # the first peak after the start
        if first > 0:
            stray_light += count[first - 1]
            light -= count[first - 1]
            gap_ns = time_ns[first] - time_ns[first - 1]
            rough_log_ratio += light * gap_ns * tables.peak_rate - count[first - 1] * stray_cost
        if rough_log_ratio < -_NEGLIGIBLE_LOG_RATIO or light <= 0:
            continue

        # A peak of several photoelectrons stands at the time of its middle one.
        rank = 0.5 * (count[first] + 1)
        last_index = CELLS * min(np.sqrt(rank / light), 1.0)  # in the table of delays
        for node in range(_NODES):
            delay_ns, slope = _interpolate(tables.delay_ns, tables.nodes[node] * last_index)
            start_ns = time_ns[first] - delay_ns
            sums = _sum_log_density(time_ns[first:], count[first:], start_ns, tables.cell_scale, log_density)
            end_cell = np.sqrt(max(window_ns - start_ns, delay_ns) * tables.cell_scale)
            for label in range(2):
                log_seen, _ = _interpolate(log_integral[label], end_cell)
                of_strays = stray_light * tables.log_stray_rate
                log_integrand[label, used] = sums[label] - light * log_seen + of_strays
            starts_ns[used] = start_ns
            widths_ns[used] = tables.node_weights[node] * last_index * slope
            used += 1
    return used


@kernel
def _log_sum(log_values: np.ndarray, weights: np.ndarray, cumulative: np.ndarray) -> float:
    """ln of the weighted sum of exponentials. `cumulative` gets the running sum, on an arbitrary scale."""
    largest = -np.inf
    for node in range(len(log_values)):
        largest = max(largest, log_values[node])
    total = 0.0
    for node in range(len(log_values)):
        total += weights[node] * np.exp(log_values[node] - largest)
        cumulative[node] = total
    return largest + np.log(total)


@kernel
def _integrate(
    photons: _PhotonArrays,
    energy_index: np.ndarray,
    tables: _Tables,
    window_ns: float,
    quantiles: np.ndarray,
    log_likelihood: np.ndarray,
    drawn_ns: np.ndarray,
) -> None:
    """Fills in `log_likelihood` by (event, class); and, if there are `quantiles`, `drawn_ns` likewise."""
    offsets, time_ns, count = photons
    most_nodes = (_MAX_STRAY_PEAKS + 1) * _NODES
    starts_ns = np.empty(most_nodes)
    widths_ns = np.empty(most_nodes)
    cumulative = np.empty(most_nodes)
    log_integrand = np.empty((2, most_nodes))
    for event in range(len(energy_index)):
        peaks = slice(offsets[event], offsets[event + 1])
        used = _tabulate_integrand(
            time_ns[peaks],
            count[peaks],
            energy_index[event],
            tables,
            window_ns,
            starts_ns,
            widths_ns,
            log_integrand,
        )
        if used == 0:
            continue
        for label in range(2):
            log_likelihood[event, label] = _log_sum(log_integrand[label, :used], widths_ns, cumulative)
            if len(quantiles):
                node = 0
                while node < used - 1 and cumulative[node] < quantiles[event] * cumulative[used - 1]:
                    node += 1
                drawn_ns[event, label] = starts_ns[node]


@dataclass(frozen=True)
class StartIntegral:
    """The marginal likelihood (docs/discriminants.md, equation 6), by Gauss-Legendre quadrature.

    In both methods, `photons` come from `without_bursts`, and `energy_index` picks each event's templates.
    """

    tables: _Tables

    @classmethod
    def of(cls, templates: np.ndarray, window_ns: float, stray_fraction: float) -> Self:
        """`templates` are densities per ns, as (energies, classes, cells)."""
        edges_ns = cell_edges_ns(window_ns)
        stray_rate = stray_fraction / window_ns
        density = (1 - stray_fraction) * templates.astype(np.float64) + stray_rate
        integral = np.cumsum(density * np.diff(edges_ns), axis=2)  # up to each cell's upper edge

        # Of n photoelectrons, none has come by the delay d(z) with probability exp(-n z²).
        fraction_come = np.append(0, integral.mean(axis=(0, 1)) / integral[..., -1].mean())
        z = np.linspace(0, _LAST_NODE, CELLS + 1)
        delay_ns = np.interp(-np.expm1(-(z**2)), fraction_come, edges_ns)

        # At the first edge the integral is zero. The next value stands in, to keep the logarithm finite.
        at_edges = np.concatenate([integral[..., :1], integral], axis=2)
        nodes, node_weights = np.polynomial.legendre.leggauss(_NODES)  # on (-1, 1)
        tables = _Tables(
            log_density=np.log(density).astype(np.float32),
            log_integral=np.log(at_edges),
            delay_ns=delay_ns,
            nodes=(nodes + 1) / 2,
            node_weights=node_weights / 2,
            log_stray_rate=float(np.log(stray_rate)),
            peak_rate=float(density.mean(axis=(0, 1)).max()),
            cell_scale=_cell_scale(window_ns),
        )
        return cls(tables)

    def log_ratio(self, photons: Photons, energy_index: np.ndarray, window_ns: float) -> np.ndarray:
        """ln of each event's nuclear likelihood over its electron one; 0 without a photoelectron."""
        log_likelihood, _ = self._evaluate(photons, energy_index, window_ns, quantiles=np.zeros(0))
        return log_likelihood[:, 1] - log_likelihood[:, 0]

    def draw_starts_ns(
        self, photons: Photons, energy_index: np.ndarray, window_ns: float, quantiles: np.ndarray
    ) -> np.ndarray:
        """Starts by (event, class). Uniform `quantiles`, one per event, draw them from the posterior."""
        _, drawn_ns = self._evaluate(photons, energy_index, window_ns, quantiles)
        return drawn_ns

    def _evaluate(
        self, photons: Photons, energy_index: np.ndarray, window_ns: float, quantiles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        log_likelihood = np.zeros((len(energy_index), 2))
        drawn_ns = np.zeros((len(quantiles), 2))
        arrays = (photons.offsets, photons.time_ns, photons.count)
        _integrate(arrays, energy_index, self.tables, float(window_ns), quantiles, log_likelihood, drawn_ns)
        return log_likelihood, drawn_ns


@kernel
def _fill_histograms(
    photons: _PhotonArrays,
    groups: np.ndarray,
    start_ns: np.ndarray,
    cell_scale: float,
    window_ns: float,
    counts: np.ndarray,
    light_ending: np.ndarray,
) -> None:
    """Adds each peak to `counts`, and each event's light to `light_ending` where its window ends."""
    offsets, time_ns, count = photons
    for event in range(len(groups)):
        observed_ns = max(window_ns - start_ns[event], 0.0)
        last_cell = min(int(np.sqrt(observed_ns * cell_scale)), CELLS - 1)
        light = 0.0
        for peak in range(offsets[event], offsets[event + 1]):
            if time_ns[peak] >= start_ns[event]:
                cell = int(np.sqrt((time_ns[peak] - start_ns[event]) * cell_scale))
                counts[groups[event], min(cell, last_cell)] += count[peak]
                light += count[peak]
        light_ending[groups[event], last_cell] += light


def histogram(
    photons: Photons, start_ns: np.ndarray, groups: np.ndarray, n_groups: int, window_ns: float
) -> tuple[np.ndarray, np.ndarray]:
    """The photoelectrons by (group, cell) of their time after the start, and the exposure of each cell.

    The exposure is the cell's width, times the light of the events whose window includes it.
    """
    counts = np.zeros((n_groups, CELLS))
    light_ending = np.zeros((n_groups, CELLS))
    arrays = (photons.offsets, photons.time_ns, photons.count)
    _fill_histograms(arrays, groups, start_ns, _cell_scale(window_ns), float(window_ns), counts, light_ending)
    ending_here_or_later = np.cumsum(light_ending[:, ::-1], axis=1)[:, ::-1]
    light_observed = ending_here_or_later - light_ending / 2  # a window ends halfway through, on average
    return counts, light_observed * np.diff(cell_edges_ns(window_ns))
