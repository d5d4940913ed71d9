"""Whether a run's waiting times agree with its live time (docs/runs-method.md, "Waiting times").

A *wait* is the live time between two triggers. A *steady* event is one of scintillation: it comes at random,
whatever noise does, so its rate is the same however long the wait has lasted. In a pause it is zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtr, pdtr

# Choices. The cells of the histogram start at these lengths, eight to a decade from 1 µs to 116 days.
_EDGES_NS = np.append(0, np.rint(np.geomspace(1e3, 1e16, 13 * 8 + 1))).astype(np.int64)
_REFERENCE_CELLS = 3  # the reference starts so many cells below the median's, at about a third of the median
_LONG_CELLS = np.array([3, 5, 7, 9, 13])  # "long" is tried from so many above it: 2 to 40 medians
_MIN_MISSING_FRACTION = 0.01  # of the live time; the size of the modulation that a search looks for
# All triggers are a more sensitive probe than the steady events alone, but noise may come and go. So they may
# lower the p-value of the steady events by no more than this factor.
_MAX_GAIN_FROM_NOISE = 50.0


class WaitHistogram:
    """Counts waits by their length. It is in integers, so that no sum depends on the size of the pieces."""

    def __init__(self) -> None:
        # The rows: the number of waits, their summed length in ns, and the number that a steady event ended.
        self.cells = np.zeros((3, len(_EDGES_NS)), np.int64)

    def add(self, waits_ns: np.ndarray, is_steady: np.ndarray) -> None:
        """A wait of zero, as of an event in dead time, is none."""
        whole_ns = np.rint(waits_ns).astype(np.int64)
        is_wait = whole_ns > 0
        cell = np.digitize(whole_ns[is_wait], _EDGES_NS) - 1
        for row, values in zip(self.cells, (is_wait, whole_ns, is_steady), strict=True):
            np.add.at(row, cell, values[is_wait])


@dataclass(frozen=True)
class Waits:
    """What a run holds once a wait has lasted for each of `_EDGES_NS` (equation 5)."""

    triggers: np.ndarray  # those that came later than that
    events: np.ndarray  # the steady ones among them
    time_s: np.ndarray  # the live time that was spent later than that
    file_gaps_s: np.ndarray  # the gaps between files that count as live time

    @classmethod
    def of(cls, cells: np.ndarray, file_gaps_s: np.ndarray) -> "Waits":
        """From the cells of a `WaitHistogram`."""
        waits, length_ns, steady = np.cumsum(cells[:, ::-1], axis=1)[:, ::-1]
        return cls(waits, steady, (length_ns - waits * _EDGES_NS) / 1e9, file_gaps_s)


def _median_cell(runs: Sequence[Waits]) -> int:
    """The cell that holds the median wait of all the steady events."""
    events = np.sum([run.events for run in runs], axis=0)
    return int(np.count_nonzero(events >= events[0] / 2)) - 1


def p_value_of_gaps(gaps: int, spacings: float, waits: int) -> float:
    """The probability that so many gaps between files add up to so many mean `spacings` (equation 1).

    This is an F-test against the `waits` that gave the spacing. A gap counts as two waits, since a file
    that ends at a set time ends one wait after its last event, and the next begins one before its first.
    """
    if gaps == 0 or waits == 0:
        return 1.0
    return float(bdtr(2 * gaps - 1, 2 * gaps + waits - 1, spacings / (spacings + waits)))


def _p_value_of_long_waits(runs: Sequence[Waits], reference: int, long: int) -> float:
    """Whether the waits beyond the cell `long` lack events: a conditional binomial test (equation 6)."""
    events = np.array([run.events[[reference, long]] for run in runs])
    live_s, reference_s, long_s = np.array([run.time_s[[0, reference, long]] for run in runs]).T
    reference_events, long_events = events.sum(axis=0)
    rates_hz = events[:, 0] / reference_s
    expected = rates_hz @ long_s
    long_fraction = expected / reference_events
    # Pauses that are the fraction x of the live time leave the long waits short by about x times this.
    full_deficit = (rates_hz @ live_s) * (1 - long_fraction)
    if expected - long_events <= _MIN_MISSING_FRACTION * full_deficit:
        return 1.0
    return float(bdtr(long_events, reference_events, long_fraction))


def _p_value_of_file_gaps(runs: Sequence[Waits], reference: int) -> float:
    """Whether the gaps between files are too long, for the spacing of the triggers outside bursts."""
    runs = [run for run in runs if len(run.file_gaps_s)]
    gaps = sum(len(run.file_gaps_s) for run in runs)
    waits = np.array([run.triggers[reference] for run in runs], np.int64)
    rates_hz = waits / np.array([run.time_s[reference] for run in runs])
    in_gaps = rates_hz @ np.array([run.file_gaps_s.sum() for run in runs])
    in_all = rates_hz @ np.array([run.time_s[0] for run in runs])
    if in_gaps - 2 * gaps <= _MIN_MISSING_FRACTION * in_all:
        return 1.0
    return p_value_of_gaps(gaps, in_gaps, int(waits.sum()))


def p_value_of_pauses(runs: Sequence[Waits]) -> float:
    """The probability of such waits without a pause, with Bonferroni's bound for the tests that are made.

    Each run has its rate fitted, so any runs can be pooled.
    """
    runs = [run for run in runs if run.events[0]]
    if not runs:
        return 1.0
    median = _median_cell(runs)
    reference = max(median - _REFERENCE_CELLS, 0)
    runs = [run for run in runs if run.time_s[reference] > 0]
    long_cells = np.minimum(median + _LONG_CELLS, len(_EDGES_NS) - 1)
    with_noise = [replace(run, events=run.triggers) for run in runs]
    p_values = [_p_value_of_file_gaps(runs, reference)]
    for long in long_cells:
        of_steady = _p_value_of_long_waits(runs, reference, long)
        of_all = _p_value_of_long_waits(with_noise, reference, long)
        p_values.append(np.clip(of_all, of_steady / _MAX_GAIN_FROM_NOISE, of_steady))
    return float(min(len(p_values) * min(p_values), 1.0))


def p_value_too_long(run: Waits, span_s: float, live_s: float) -> float:
    """The probability that events spread over `live_s` all lie within `span_s` (equation 7)."""
    events = int(run.events[0])
    if events < 2 or live_s <= (1 + _MIN_MISSING_FRACTION) * span_s:
        return 1.0
    return float(bdtr(1, events, 1 - span_s / live_s))


def p_value_too_short(run: Waits, live_s: float) -> float:
    """The probability of so few short waits, had the acquisition run for only twice `live_s` (equation 8).

    Twice, because a digitiser may be dead in ways that the waits do not show.
    """
    events = int(run.events[0])
    if events == 0:
        return 1.0
    beyond_median = min(_median_cell([run]) + 1, len(_EDGES_NS) - 1)
    short_events = events - run.events[beyond_median]
    short_s = run.time_s[0] - run.time_s[beyond_median]
    return float(pdtr(short_events, events * short_s / (2 * live_s)))
