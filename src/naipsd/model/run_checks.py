"""The checks that untagged runs must pass before they are pooled, and the rows of run_checks.csv.

docs/runs-method.md has the equations.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np

from naipsd.core.warn import warn
from naipsd.model.scoring import Model, point_name
from naipsd.search.consistency import FALSE_ALARM_PROBABILITY, Agreement, compare_passing, compare_rates
from naipsd.search.efficiency import SCINTILLATION, Row
from naipsd.search.rates import SECONDS_PER_DAY
from naipsd.search.tally import RunTally, crowds_the_cut, main_method
from naipsd.search.waits import p_value_of_pauses

COLUMNS = ["run", "start", "live_time_s", "live_time_from", "events", "status"]

# Values of the column `status`, besides "ok".
PAUSES = "pauses"
RATE_DIFFERS = "rate differs"
PASSING_DIFFERS = "passing fraction differs"
CROWDED = "noise scores differ"

# Choices.
_MAIN_ACCEPTANCE = 0.5  # the working point nearest to it is compared
_MIN_UNDATED_DAYS = 2.0  # from one run to the next; it lets a background fall by up to 4.5% a run
_MAX_NAMED_RUNS = 12  # in one warning


def _listed(names: Sequence[str]) -> str:
    listed = ", ".join(names[:_MAX_NAMED_RUNS])
    if len(names) > _MAX_NAMED_RUNS:
        listed += f" and {len(names) - _MAX_NAMED_RUNS} more (see run_checks.csv)"
    return f"run {listed}" if len(names) == 1 else f"runs {listed}"


def _check_pauses(tallies: Sequence[RunTally]) -> list[str]:
    """The runs whose waiting times show pauses: each alone, and then the rest pooled."""
    waits = {tally.run: tally.waits for tally in tallies if tally.live_time_from == "timestamps"}
    threshold = FALSE_ALARM_PROBABILITY / 2  # half for each of the two steps
    alone = [run for run in waits if len(waits) * p_value_of_pauses([waits[run]]) < threshold]
    rest = [run for run in waits if run not in alone]
    pooled = rest if p_value_of_pauses([waits[run] for run in rest]) < threshold else []
    if alone or pooled:
        where = [_listed(alone)] if alone else []
        if pooled:
            where.append(f"{_listed(pooled)}, taken together")
        warn(
            f"{', and '.join(where)}: long waits between triggers are too common for a steady rate. If the "
            "acquisition paused, the live time is too long and the rates are too low; give each run's "
            "live_time_s in the run sheet"
        )
    return alone + pooled


def _time_days(tallies: Sequence[RunTally], starts: Mapping[str, datetime]) -> np.ndarray:
    """The middle of each run. Unless all are dated, they follow each other in the order given."""
    length_days = np.array([tally.times.get("span_s", 0.0) for tally in tallies]) / SECONDS_PER_DAY
    if all(tally.run in starts for tally in tallies):
        first = min(starts.values())
        return (
            np.array([(starts[tally.run] - first) / timedelta(days=1) for tally in tallies]) + length_days / 2
        )
    step_days = np.maximum(length_days, _MIN_UNDATED_DAYS)
    return np.asarray(np.cumsum(step_days) - step_days / 2)


def _main_point(model: Model, methods: Sequence[str]) -> str:
    method = main_method(methods)
    acceptances = model.bins[0].thresholds[method]
    return point_name(method, min(acceptances, key=lambda acceptance: abs(acceptance - _MAIN_ACCEPTANCE)))


def _differing(tallies: Sequence[RunTally], counts: np.ndarray, agreement: Agreement) -> list[str]:
    """The runs that differ, each with its count and the expected one."""
    return [
        f"{tallies[index].run} ({counts[index]} events for {agreement.expected[index]:.0f})"
        for index in np.flatnonzero(agreement.differs).tolist()
    ]


def _warn_of_disagreement(in_rate: list[str], in_passing: list[str], point: str, dated: bool) -> None:
    findings = []
    if in_rate:
        findings.append(f"the rate of scintillation differs in {_listed(in_rate)}")
    if in_passing:
        findings.append(f"the fraction that passes {point} differs in {_listed(in_passing)}")
    if not findings:
        return
    advice = "Check their live_time_s, noise and calibration, or leave them out"
    if not dated:
        advice += ". If a background decays between the runs, give each its start in the run sheet"
    warn(f"the untagged runs disagree, so do not quote their sum: {'; '.join(findings)}. {advice}")


def _crowded_bins(model: Model, noise_score_counts: np.ndarray, runs: int) -> str:
    """Where the noise scores, which are counted by bin, are unlike the tagged events'. Empty if nowhere."""
    tagged = [bin_.held_out["noise_score"] for bin_ in model.bins]
    crowded = []
    for bin_, counts, tagged_scores in zip(model.bins, noise_score_counts, tagged, strict=True):
        if crowds_the_cut(counts, tagged_scores, runs):
            crowded.append(f"{bin_.low_kev:g}-{bin_.high_kev:g}")
    if crowded:
        return f"at {', '.join(crowded)} keV"
    return (
        "over all bins"
        if crowds_the_cut(noise_score_counts.sum(axis=0), np.concatenate(tagged), runs)
        else ""
    )


def _check_filter(model: Model, tallies: Sequence[RunTally]) -> list[str]:
    """The runs whose kept events crowd the noise filter's cut: each alone, and then the rest pooled."""
    counts = {tally.run: tally.counts["noise_score"] for tally in tallies}
    runs_by_place: dict[str, list[str]] = {}
    rest = []
    for run in counts:
        if place := _crowded_bins(model, counts[run], runs=len(counts)):
            runs_by_place.setdefault(place, []).append(run)
        else:
            rest.append(run)
    if rest and (place := _crowded_bins(model, np.sum([counts[run] for run in rest], axis=0), runs=1)):
        runs_by_place[f"taken together, {place}" if len(rest) > 1 else place] = rest
    if runs_by_place:
        where = "; ".join(f"{_listed(runs)}: {place}" for place, runs in runs_by_place.items())
        warn(
            f"{where}, the events that the noise filter keeps lie nearer its cut than the "
            "tagged ones. Much noise gets through, or the detector has changed; either way the rates are "
            "off. Against noise, lower search.acceptance or add a run of kind noise"
        )
    return [run for runs in runs_by_place.values() for run in runs]


def check_runs(model: Model, tallies: Sequence[RunTally], starts: Mapping[str, datetime]) -> list[Row]:
    """Warn of runs that should not be pooled, and give a row for each run. `starts` has the dated runs."""
    if not tallies[0].methods:  # nothing was counted
        return []
    paused = _check_pauses(tallies)
    crowded = _check_filter(model, tallies) if model.bins[0].held_out else []

    point = _main_point(model, tallies[0].methods)
    events_by_bin = np.array([tally.counts[f"events/{SCINTILLATION}"] for tally in tallies])
    passed_by_bin = np.array([tally.counts[f"events/{point}"] for tally in tallies])
    events = events_by_bin.sum(axis=1)
    passed = passed_by_bin.sum(axis=1)
    live_s = np.array([tally.live_s for tally in tallies])
    rate = compare_rates(events, live_s, _time_days(tallies, starts))
    passing = compare_passing(passed_by_bin, events_by_bin, trend_hz=rate.expected / live_s)
    dated = len(starts) == len(tallies)
    _warn_of_disagreement(
        _differing(tallies, events, rate), _differing(tallies, passed, passing), point, dated
    )

    rows = []
    for index, tally in enumerate(tallies):
        failed = {
            PAUSES: tally.run in paused,
            RATE_DIFFERS: rate.differs[index],
            PASSING_DIFFERS: passing.differs[index],
            CROWDED: tally.run in crowded,
        }
        rows.append(
            {
                "run": tally.run,
                "start": starts[tally.run].isoformat() if tally.run in starts else "",
                "live_time_s": tally.live_s,
                "live_time_from": tally.live_time_from,
                "events": events[index],
                "status": "; ".join(name for name in failed if failed[name]) or "ok",
                "expected_events": rate.expected[index],
                "rate_significance": rate.significance[index],
                "selection": point,
                "passed": passed[index],
                "expected_passed": passing.expected[index],
                "passed_significance": passing.significance[index],
                "anchor_kev": model.anchor_kev,
            }
        )
    return rows
