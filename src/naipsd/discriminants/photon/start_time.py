"""The likelihood of an event's photoelectron times, integrated over the unknown start of its scintillation.

The first few photoelectrons may be strays. For each plausible number of those, the integral runs over the
delay from the start to the next one, on nodes that follow that delay's own distribution, so a few suffice.
"""

from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.pulses.containers import Photons

# Templates are tabulated evenly in the square root of time, which resolves the rise and spares the tail.
CELLS = 512
# A late arrival moves the window's end past its nominal place, so the tables run further.
_SPAN_WINDOWS = 1.25
_NODES = 10
# The integral stops where the square of this many photoelectrons should already have come.
_LAST_NODE = 3.3
_MAX_STRAYS = 8
_UNLIKELY = 6.0  # a number of strays whose rough log-likelihood is this far below that of none is left out
_NEIGHBOURS, _MAX_COUNT_RATIO = 2, 2.0


def cell_edges_ns(window_ns: float) -> np.ndarray:
    return _SPAN_WINDOWS * window_ns * np.linspace(0, 1, CELLS + 1) ** 2


@kernel
def _without_bursts(offsets: np.ndarray, time_ns: np.ndarray, count: np.ndarray, limited: np.ndarray) -> bool:
    """Fills in the `limited` counts. Returns whether every event is in time order."""
    ordered = True
    for event in range(len(offsets) - 1):
        first, stop = offsets[event], offsets[event + 1]
        for entry in range(first, stop):
            ordered &= entry == first or time_ns[entry - 1] <= time_ns[entry]
            limited[entry] = count[entry]
            if count[entry] > _MAX_COUNT_RATIO:
                usual = 1.0
                for other in range(max(first, entry - _NEIGHBOURS), min(stop, entry + _NEIGHBOURS + 1)):
                    if other != entry:
                        usual = max(usual, np.float64(count[other]))
                limited[entry] = min(np.float64(count[entry]), _MAX_COUNT_RATIO * usual)
    return ordered


def without_bursts(photons: Photons) -> Photons:
    """In time order, and no entry counting far more than those beside it: that one is an afterpulse."""
    offsets = np.ascontiguousarray(photons.offsets, np.int64)
    time_ns = np.ascontiguousarray(photons.time_ns, np.float32)
    count = np.empty(len(time_ns), np.float32)
    if _without_bursts(offsets, time_ns, np.ascontiguousarray(photons.count, np.float32), count):
        return Photons(offsets, time_ns, count)
    order = np.lexsort((time_ns, np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))))
    return without_bursts(Photons(offsets, time_ns[order], photons.count[order]))


@kernel
def _between(table: np.ndarray, place: float) -> tuple[float, float]:
    """The value at a fractional index, and the slope there."""
    cell = min(int(place), len(table) - 2)
    slope = table[cell + 1] - table[cell]
    return table[cell] + slope * min(place - cell, 1.0), slope


@kernel
def _sum_log_density(
    time_ns: np.ndarray, count: np.ndarray, start_ns: float, cell_scale: float, log_density: np.ndarray
) -> tuple[float, float]:
    start, scale = np.float32(start_ns), np.float32(cell_scale)
    electron = nuclear = 0.0
    for entry in range(len(time_ns)):
        cell = min(np.uint32(np.sqrt(abs(time_ns[entry] - start) * scale)), np.uint32(CELLS - 1))
        electron += count[entry] * log_density[0, cell]
        nuclear += count[entry] * log_density[1, cell]
    return electron, nuclear


@kernel
def _integrate(
    photons: tuple[np.ndarray, np.ndarray, np.ndarray],
    rows: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
    quadrature: np.ndarray,
    rates: tuple[float, float],
    cell_scale: float,
    window_ns: float,
    draws: np.ndarray,
    room: np.ndarray,
    ratio: np.ndarray,
    drawn_ns: np.ndarray,
) -> None:
    """Adds to the log-likelihood `ratio`. With `draws`, also gives a start from the posterior by label."""
    offsets, all_time_ns, all_count = photons
    log_density, log_seen, delay_ns = tables
    log_stray_rate, peak_rate = rates
    stray_cost = np.log(peak_rate) - log_stray_rate
    starts_ns, steps, terms = room[0], room[1], room[2:]
    for event in range(len(rows)):
        time_ns = all_time_ns[offsets[event] : offsets[event + 1]]
        count = all_count[offsets[event] : offsets[event + 1]]
        light = strays = rough = 0.0
        for entry in range(len(count)):
            light += count[entry]
        if not light > 0:
            continue
        used = 0
        for first in range(min(len(count), _MAX_STRAYS + 1)):
            if first:
                strays += count[first - 1]
                light -= count[first - 1]
                gap_ns = time_ns[first] - time_ns[first - 1]
                rough += light * gap_ns * peak_rate - count[first - 1] * stray_cost
            if rough < -_UNLIKELY or light <= 0:
                continue
            # An entry of several photoelectrons stands at the time of its middle one.
            stretch = CELLS * min(np.sqrt(0.5 * (count[first] + 1) / light), 1.0)
            for node in range(_NODES):
                delay, slope = _between(delay_ns, quadrature[0, node] * stretch)
                start_ns = time_ns[first] - delay
                sums = _sum_log_density(
                    time_ns[first:], count[first:], start_ns, cell_scale, log_density[rows[event]]
                )
                end = np.sqrt(max(window_ns - start_ns, delay) * cell_scale)
                for label in range(2):
                    seen = _between(log_seen[rows[event], label], end)[0]
                    terms[label, used] = sums[label] - light * seen + strays * log_stray_rate
                starts_ns[used], steps[used] = start_ns, quadrature[1, node] * stretch * slope
                used += 1
        for label in range(2):
            largest, total = -np.inf, 0.0
            for node in range(used):
                largest = max(largest, terms[label, node])
            for node in range(used):
                total += steps[node] * np.exp(terms[label, node] - largest)
                terms[label, node] = total
            ratio[event] += (2 * label - 1) * (largest + np.log(total))
            if len(draws):
                node = 0
                while node < used - 1 and terms[label, node] < draws[event] * total:
                    node += 1
                drawn_ns[event, label] = starts_ns[node]


@kernel
def _histogram(
    photons: tuple[np.ndarray, np.ndarray, np.ndarray],
    groups: np.ndarray,
    start_ns: np.ndarray,
    cell_scale: float,
    window_ns: float,
    counts: np.ndarray,
    endings: np.ndarray,
) -> None:
    offsets, time_ns, count = photons
    for event in range(len(groups)):
        end = min(int(np.sqrt(max(window_ns - start_ns[event], 0.0) * cell_scale)), CELLS - 1)
        light = 0.0
        for entry in range(offsets[event], offsets[event + 1]):
            if time_ns[entry] >= start_ns[event]:
                cell = int(np.sqrt((time_ns[entry] - start_ns[event]) * cell_scale))
                counts[groups[event], min(cell, end)] += count[entry]
                light += count[entry]
        endings[groups[event], end] += light


def _cell_scale(window_ns: float) -> float:
    return CELLS**2 / (_SPAN_WINDOWS * window_ns)


def histogram(
    photons: Photons, start_ns: np.ndarray, groups: np.ndarray, n_groups: int, window_ns: float
) -> tuple[np.ndarray, np.ndarray]:
    """By (group, cell): photoelectrons, and the time watched there, times the light of those who watched."""
    counts, endings = np.zeros((2, n_groups, CELLS))
    arrays = (photons.offsets, photons.time_ns, photons.count)
    _histogram(arrays, groups, start_ns, _cell_scale(window_ns), float(window_ns), counts, endings)
    watching = np.cumsum(endings[:, ::-1], axis=1)[:, ::-1] - endings / 2
    return counts, watching * np.diff(cell_edges_ns(window_ns))


@dataclass(frozen=True)
class StartIntegral:
    """Templates, tabulated for the kernel."""

    tables: tuple[np.ndarray, np.ndarray, np.ndarray]
    quadrature: np.ndarray  # nodes on (0, 1), and their weights
    rates: tuple[float, float]
    cell_scale: float

    @classmethod
    def of(cls, density: np.ndarray, window_ns: float, stray_fraction: float) -> "StartIntegral":
        """`density` is per ns, by (energy, label, cell)."""
        edges_ns = cell_edges_ns(window_ns)
        stray_rate = stray_fraction / window_ns
        density = (1 - stray_fraction) * density.astype(np.float64) + stray_rate
        seen = np.cumsum(density * np.diff(edges_ns), axis=2)
        seen = np.concatenate([seen[..., :1], seen], axis=2)
        share = np.concatenate([[0], seen[..., 1:].mean(axis=(0, 1)) / seen[..., -1].mean()])
        # Of n photoelectrons none has come by the delay at z with probability exp(-n z²).
        delay_ns = np.interp(-np.expm1(-(np.linspace(0, _LAST_NODE, CELLS + 1) ** 2)), share, edges_ns)
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        return cls(
            (np.log(density).astype(np.float32), np.log(seen), delay_ns),
            np.stack([nodes + 1, weights]) / 2,
            (float(np.log(stray_rate)), float(density.mean(axis=(0, 1)).max())),
            _cell_scale(window_ns),
        )

    def __call__(
        self, photons: Photons, rows: np.ndarray, window_ns: float, draws: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihood ratios, and the starts by (event, label) at the posterior quantiles `draws`.

        `rows` picks each event's energy in the tables; `photons` come from `without_bursts`.
        """
        draws = np.zeros(0) if draws is None else draws
        ratio, drawn_ns = np.zeros(len(rows)), np.zeros((len(draws), 2))
        _integrate(
            (photons.offsets, photons.time_ns, photons.count),
            rows,
            self.tables,
            self.quadrature,
            self.rates,
            self.cell_scale,
            float(window_ns),
            draws,
            np.empty((4, (_MAX_STRAYS + 1) * _NODES)),
            ratio,
            drawn_ns,
        )
        return ratio, drawn_ns
