"""All that the rates, fits and figures need of an untagged run, counted piece by piece in fixed memory."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from naipsd.core.table import Table, take
from naipsd.search.efficiency import SCINTILLATION
from naipsd.search.fraction import ScoreCells
from naipsd.search.live_time import LiveTime
from naipsd.search.noise_filter import NOISE_CUT

PERIODS = 24  # of a run, for its rate against time
NOISE_SCORE_EDGES = np.geomspace(1 / 16, 16, 49)  # the cut is one of them
STEPS = ("all", "live", "sound", SCINTILLATION)  # of the spectrum; the working points follow
_SPECTRUM_BINS = 60
_SHOWN_EVENTS = 4
ALL_RUNS = "(all)"  # which no run can be named
_MISFIT_SHARE, _MISFIT_SIGMA = 0.05, 3.0


def main_method(methods: Sequence[str]) -> str:
    """The one that is drawn. It is fixed beforehand, since choosing by the result would favour a signal."""
    return "photon" if "photon" in methods else methods[-1]


def spectrum_edges_kev(bins_kev: Sequence[tuple[float, float]]) -> np.ndarray:
    return np.linspace(bins_kev[0][0], bins_kev[-1][1], _SPECTRUM_BINS + 1)


def noise_score_counts(scores: np.ndarray) -> np.ndarray:
    """The end cells take in what lies beyond them."""
    return np.bincount(np.digitize(scores, NOISE_SCORE_EDGES[1:-1]), minlength=len(NOISE_SCORE_EDGES) - 1)


def is_misfit(counts: np.ndarray, tagged_scores: np.ndarray) -> bool:
    """Whether the kept events among these `noise_score_counts` lie nearer the cut than the tagged ones."""
    tagged, cut = noise_score_counts(tagged_scores), int(np.abs(NOISE_SCORE_EDGES - NOISE_CUT).argmin())
    middle = int(np.searchsorted(np.cumsum(tagged[:cut]), tagged[:cut].sum() / 2)) + 1
    kept = np.maximum([tagged[:cut].sum(), counts[:cut].sum()], 1)
    usual, seen = np.array([tagged[middle:cut].sum(), counts[middle:cut].sum()]) / kept
    return bool(seen - usual > _MISFIT_SHARE + _MISFIT_SIGMA * np.sqrt((0.25 / kept).sum()))


@dataclass(frozen=True)
class RunTally:
    """A finished `Tally`. `times` is empty if the timestamps were made up."""

    run: str
    methods: list[str]
    counts: Table
    times: Table  # by period: edges_s, recorded_s, live_s, and the events `selected` and `rejected`
    extremes: Table

    @property
    def live_s(self) -> float:
        return float(self.times["live_s"].sum()) if self.times else np.nan

    def scores(self, method: str, place: int) -> np.ndarray:
        return self.counts[f"scores/{method}/{place}"]


def together(tallies: Sequence[RunTally]) -> RunTally:
    """It has a live time only if every run has."""
    counts = {name: np.sum([tally.counts[name] for tally in tallies], axis=0) for name in tallies[0].counts}
    times = {"live_s": np.array([tally.live_s for tally in tallies])}
    return RunTally(
        ALL_RUNS, tallies[0].methods, counts, times if all(each.times for each in tallies) else {}, {}
    )


class Tally:
    """`counts` add up over runs. Without `clock`, the times are made up, and every event is live."""

    def __init__(
        self,
        bins_kev: Sequence[tuple[float, float]],
        points: Sequence[str],
        cells: Sequence[dict[str, ScoreCells]],
        clock: LiveTime | None,
    ) -> None:
        """`points` are the working points. `cells` are by bin and method, or empty."""
        self._bins_kev, self._points, self._cells, self._clock = bins_kev, points, cells, clock
        self.counts: dict[str, Any] = defaultdict(int)
        self._by_period = np.zeros((2, PERIODS), np.int64)
        self.extremes: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(0, np.int64))  # their entries
        self._heights: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(0))
        self._entries = self.live_events = 0

    def _keep_highest(self, name: str, heights: np.ndarray, among: np.ndarray) -> None:
        entries = np.append(self.extremes[name], self._entries + np.flatnonzero(among))
        heights = np.append(self._heights[name], heights[among])
        highest = np.argsort(-heights, kind="stable")[:_SHOWN_EVENTS]
        self.extremes[name], self._heights[name] = entries[highest], heights[highest]

    def add(self, events: Table) -> None:
        """The next rows of an applied tree, with `sound`, `nuclear_like`, `time_ns` and `dead_ns` added."""
        energy_kev, counts = events["energy_kev"], self.counts
        live = (
            self._clock.add(events["time_ns"], events["dead_ns"])
            if self._clock
            else np.ones(len(energy_kev), bool)
        )
        sound, selected = live & events["sound"] & events["in_range"], live & events["selected"]
        steps = dict(
            zip(STEPS, (events["in_range"], live & events["in_range"], sound, selected), strict=True)
        )
        steps |= {point: selected & events[f"pass_{point}"] for point in self._points}
        in_bins = [(energy_kev >= low) & (energy_kev < high) for low, high in self._bins_kev]
        for step, kept in steps.items():
            counts[f"events/{step}"] += np.array([np.count_nonzero(kept & own) for own in in_bins])
            counts[f"spectrum/{step}"] += np.histogram(energy_kev[kept], spectrum_edges_kev(self._bins_kev))[
                0
            ]
        for place, of_methods in enumerate(self._cells):
            own = take(events, sound & in_bins[place])
            for method, cells in of_methods.items():
                counts[f"scores/{method}/{place}"] += cells.count(own)
        if self._clock:
            period = np.digitize(events["time_ns"], self._clock.edges_ns[1:-1])
            self._by_period += [
                np.bincount(period[own], minlength=PERIODS) for own in (selected, sound & ~selected)
            ]
        self._keep_highest("nuclear_like", events["nuclear_like"], selected)
        if "noise_score" in events:
            counts["noise_score"] += np.array(
                [noise_score_counts(events["noise_score"][sound & own]) for own in in_bins]
            )
            self._keep_highest("noise_like", events["noise_score"], sound & ~selected)
        self._entries += len(energy_kev)
        self.live_events += int(live.sum())

    def times(self) -> Table:
        if not self._clock:
            return {}
        seconds = {
            f"{name}_s": getattr(self._clock, f"{name}_ns") / 1e9 for name in ("edges", "recorded", "live")
        }
        return seconds | {"selected": self._by_period[0], "rejected": self._by_period[1]}
