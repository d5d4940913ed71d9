"""All that the rates, fits and figures need of an untagged run, counted piece by piece in fixed memory."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from naipsd.core.table import Table
from naipsd.search.decay_time import RunState
from naipsd.search.efficiency import SCINTILLATION
from naipsd.search.fraction import ScoreCells
from naipsd.search.live_time import LiveTime
from naipsd.search.noise_filter import NOISE_CUT
from naipsd.search.waits import Waits

# The steps of the selection, as stored tallies name them. The working points follow these.
ALL_EVENTS = "all"
IN_LIVE_TIME = "live"
CRYSTAL_CUTS = "sound"
STEPS = (ALL_EVENTS, IN_LIVE_TIME, CRYSTAL_CUTS, SCINTILLATION)
ALL_RUNS = "(all)"  # the name of the sum of runs, which no run can have

# Choices for the figures.
PERIODS = 24  # of a run, for its rate against time
NOISE_SCORE_EDGES = np.geomspace(1 / 16, 16, 49)  # the cut is one of them
_SPECTRUM_BINS = 60
_SHOWN_EVENTS = 4

# Choices: the kept events crowd the cut if the excess near it is this fraction of them, plus so many errors.
_CROWDING_FRACTION = 0.05
_CROWDING_SIGMA = 3.0


def main_method(methods: Sequence[str]) -> str:
    """The method that is drawn. It is fixed beforehand, since picking by the result would favour a signal."""
    return "photon" if "photon" in methods else methods[-1]


def spectrum_edges_kev(bins_kev: Sequence[tuple[float, float]]) -> np.ndarray:
    """The edges of the fine spectrum, which spans these energy bins."""
    lowest_kev, _ = bins_kev[0]
    _, highest_kev = bins_kev[-1]
    return np.linspace(lowest_kev, highest_kev, _SPECTRUM_BINS + 1)


def noise_score_counts(scores: np.ndarray) -> np.ndarray:
    """The histogram on `NOISE_SCORE_EDGES`. Its end cells take in what lies beyond them."""
    cell = np.digitize(scores, NOISE_SCORE_EDGES[1:-1])
    return np.bincount(cell, minlength=len(NOISE_SCORE_EDGES) - 1)


def crowds_the_cut(counts: np.ndarray, tagged_scores: np.ndarray, runs: int = 1) -> bool:
    """Whether the kept events among these `noise_score_counts` lie nearer the cut than the tagged ones.

    This is a median test: it compares the fractions of each that lie above the tagged events' median. If it
    is made in each of several `runs`, its threshold rises so that a false alarm stays as rare as with one.
    """
    cut_index = int(np.abs(NOISE_SCORE_EDGES - NOISE_CUT).argmin())
    kept = counts[:cut_index]
    kept_tagged = noise_score_counts(tagged_scores)[:cut_index]
    above_median = int(np.searchsorted(np.cumsum(kept_tagged), kept_tagged.sum() / 2)) + 1

    n_kept = max(kept.sum(), 1)
    n_tagged = max(kept_tagged.sum(), 1)
    excess = kept[above_median:].sum() / n_kept - kept_tagged[above_median:].sum() / n_tagged
    error = np.sqrt(0.25 / n_kept + 0.25 / n_tagged)  # binomial, at a probability of one half
    threshold_sigma = -ndtri(ndtr(-_CROWDING_SIGMA) / runs)
    return bool(excess > _CROWDING_FRACTION + threshold_sigma * error)


@dataclass(frozen=True)
class RunTally:
    """A finished `Tally`."""

    run: str
    methods: list[str]
    # These add up over runs: events/STEP by bin, spectrum/STEP, scores/NAME, noise_score by bin, and
    # the run's state times its number of selected events.
    counts: Table
    # If the files have timestamps: span_s, waits and file_gaps_s, and by period edges_s, recorded_s, live_s
    # and the events `selected` and `rejected`. If the run sheet gives a live time: sheet_live_s.
    times: Table
    # The entries of the most `nuclear_like` selected events, and of the most `noise_like` rejected ones.
    extremes: Table

    @property
    def live_s(self) -> float:
        return float(np.sum(self.times.get("sheet_live_s", self.times.get("live_s", np.nan))))

    @property
    def has_clock(self) -> bool:
        return "edges_s" in self.times

    @property
    def live_time_from(self) -> str:
        """Empty if the run has no live time."""
        if "sheet_live_s" in self.times:
            return "run sheet"
        return "timestamps" if self.has_clock else ""

    @property
    def waits(self) -> Waits:
        return Waits.of(self.times["waits"], self.times["file_gaps_s"])

    @property
    def scores(self) -> Table:
        """The histograms from `ScoreCells.count`, by name."""
        names = [name for name in self.counts if name.startswith("scores/")]
        return {name.removeprefix("scores/"): self.counts[name] for name in names}

    @property
    def state(self) -> RunState:
        """Averaged over the selected events."""
        selected = self.counts[f"events/{SCINTILLATION}"].sum()
        return RunState(*(self.counts["state"] / max(selected, 1)).tolist())


def together(tallies: Sequence[RunTally]) -> RunTally:
    """The sum of several runs. It has a live time only if every run has one."""
    first = tallies[0]
    counts = {name: np.sum([tally.counts[name] for tally in tallies], axis=0) for name in first.counts}
    times = {}
    if all(tally.times for tally in tallies):
        times["live_s"] = np.array([tally.live_s for tally in tallies])
    return RunTally(ALL_RUNS, first.methods, counts, times, extremes={})


class _Highest:
    """The entries with the highest values so far."""

    def __init__(self) -> None:
        self.entries = np.zeros(0, np.int64)
        self._values = np.zeros(0)

    def add(self, entries: np.ndarray, values: np.ndarray) -> None:
        entries = np.append(self.entries, entries)
        values = np.append(self._values, values)
        highest = np.argsort(-values, kind="stable")[:_SHOWN_EVENTS]
        self.entries = entries[highest]
        self._values = values[highest]


class Tally:
    """The running counts of one untagged run."""

    def __init__(
        self,
        bins_kev: Sequence[tuple[float, float]],
        points: Sequence[str],
        cells: Mapping[str, ScoreCells],
        clock: LiveTime | None,
    ) -> None:
        """`points` are the names of the working points. `cells` are by name, and may be empty.

        There is no `clock` if the files have no timestamps, and every event then counts as live.
        """
        self._bins_kev = bins_kev
        self._points = points
        self._cells = cells
        self._clock = clock
        self._entries_seen = 0
        self._selected_by_period = np.zeros(PERIODS, np.int64)
        self._rejected_by_period = np.zeros(PERIODS, np.int64)
        self._highest: dict[str, _Highest] = defaultdict(_Highest)
        self.counts: dict[str, Any] = defaultdict(int)

    def add(self, events: Table) -> None:
        """Counts the next rows of an applied tree.

        They must also have the columns `crystal_cuts`, `nuclear_like`, `time_ns` and `dead_ns`.
        """
        energy_kev = events["energy_kev"]
        if self._clock:
            live = self._clock.add(events["time_ns"], events["dead_ns"], self._is_steady(events))
        else:
            live = np.ones(len(energy_kev), bool)
        before_filter = live & events["in_range"] & events["crystal_cuts"]
        selected = live & events["selected"]
        rejected = before_filter & ~selected
        in_bins = [(energy_kev >= low) & (energy_kev < high) for low, high in self._bins_kev]

        self._count_step(ALL_EVENTS, events["in_range"], energy_kev, in_bins)
        self._count_step(IN_LIVE_TIME, live & events["in_range"], energy_kev, in_bins)
        self._count_step(CRYSTAL_CUTS, before_filter, energy_kev, in_bins)
        self._count_step(SCINTILLATION, selected, energy_kev, in_bins)
        for point in self._points:
            self._count_step(point, selected & events[f"pass_{point}"], energy_kev, in_bins)
        for name, cells in self._cells.items():
            self.counts[f"scores/{name}"] += cells.count(events, live & events["crystal_cuts"])
        if "noise_score" in events:
            by_bin = [noise_score_counts(events["noise_score"][before_filter & rows]) for rows in in_bins]
            self.counts["noise_score"] += np.array(by_bin)

        if self._clock:
            period = np.digitize(events["time_ns"], self._clock.edges_ns[1:-1])
            self._selected_by_period += np.bincount(period[selected], minlength=PERIODS)
            self._rejected_by_period += np.bincount(period[rejected], minlength=PERIODS)

        entries = self._entries_seen + np.arange(len(energy_kev))
        self._highest["nuclear_like"].add(entries[selected], events["nuclear_like"][selected])
        if "noise_score" in events:
            self._highest["noise_like"].add(entries[rejected], events["noise_score"][rejected])
        self._entries_seen += len(energy_kev)

    def _is_steady(self, events: Table) -> np.ndarray:
        """Scintillation in the bins or above them. Below them, the filter lets too much noise through."""
        lowest_kev, _ = self._bins_kev[0]
        is_scintillation = events["crystal_cuts"] & events.get("scintillation", True)
        return np.asarray(is_scintillation & (events["energy_kev"] >= lowest_kev))

    def _count_step(
        self, step: str, kept: np.ndarray, energy_kev: np.ndarray, in_bins: list[np.ndarray]
    ) -> None:
        spectrum, _ = np.histogram(energy_kev[kept], spectrum_edges_kev(self._bins_kev))
        self.counts[f"events/{step}"] += np.array([np.count_nonzero(kept & in_bin) for in_bin in in_bins])
        self.counts[f"spectrum/{step}"] += spectrum

    def finished(self, run: str, methods: list[str], state: RunState) -> RunTally:
        self.counts["state"] = np.array(state) * np.sum(self.counts[f"events/{SCINTILLATION}"])
        times = {}
        if self._clock:
            times = {
                "edges_s": self._clock.edges_ns / 1e9,
                "recorded_s": self._clock.recorded_ns / 1e9,
                "live_s": self._clock.live_ns / 1e9,
                "waits": self._clock.waits.cells,
                "selected": self._selected_by_period,
                "rejected": self._rejected_by_period,
            }
        extremes = {name: highest.entries for name, highest in self._highest.items()}
        return RunTally(run, methods, dict(self.counts), times, extremes)
