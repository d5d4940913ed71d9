"""The rows of rates.csv and nuclear_fraction.csv, from the tallies of untagged runs."""

import math
from collections.abc import Iterator, Sequence

from naipsd.core.curve import Curve
from naipsd.core.warn import warn
from naipsd.model.scoring import Model
from naipsd.search.efficiency import SCINTILLATION, Row
from naipsd.search.fraction import NOISY, POOR_FIT
from naipsd.search.rates import rate_rows
from naipsd.search.tally import ALL_RUNS, RunTally, main_method, together

# The columns that come first, and that an empty table has too.
_KEYS = ["run", "e_low_kev", "e_high_kev"]
RATE_COLUMNS = [*_KEYS, "selection", "events", "live_time_s", "efficiency", "rate_dru", "rate_error_dru"]
FRACTION_COLUMNS = [*_KEYS, "method", "events", "result", "nuclear_events"]

_ADVICE = {
    POOR_FIT: "The scores are no mixture of the tagged classes, so do not quote the nuclear numbers there; "
    "look for noise, or for a detector that has changed",
    NOISY: "It is so like scintillation that much passes the filter, so the rates there are too high and the "
    "nuclear numbers unsure; lower search.acceptance, add a run of kind noise, or start the bins higher",
}
_FALSE_MISFIT_PROBABILITY = 1e-3  # a choice, for all the fits of single runs together


def _most_noise(model: Model, tally: RunTally, row: Row) -> float:
    """The bound on the noise among the events of a row of rates.csv. A working point has none."""
    if row["selection"] != SCINTILLATION:
        return math.nan
    bin_index = model.energy_bins_kev.index((row["e_low_kev"], row["e_high_kev"]))
    method = tally.methods[0]  # the bound is summed over the cells of score, so any method will do
    cells = model.score_cells(model.bins[bin_index], method)
    return cells.noise(tally.scores(method, bin_index)).events


def rate_table(
    model: Model, tallies: Sequence[RunTally], mass_kg: float, trigger: Curve | None = None
) -> list[Row]:
    """The rows of rates.csv: one for each run, energy bin and selection."""
    if not model.efficiency:
        warn(f"{model.name}: holds no efficiencies, so there are no rates")
    rows = []
    for tally in tallies:
        if model.bins and not tally.times:
            warn(
                f"run {tally.run}: its files have no timestamps, so it has no rate; give its "
                "live_time_s in the run sheet"
            )
        for row in rate_rows(tally, model.energy_bins_kev, model.efficiency, mass_kg, trigger):
            rows.append(row | {"most_noise": _most_noise(model, tally, row), "anchor_kev": model.anchor_kev})
    return rows


def _warn_of_failed_fits(rows: list[Row]) -> None:
    """One warning for each way in which the main method's fits failed.

    Among many runs some fit will fail by accident. So their sum is judged, and one run only if its misfit
    is beyond that, by Bonferroni's bound. Noise in one run is left to `check_runs`.
    """
    method = main_method([row["method"] for row in rows])
    rows = [row for row in rows if row["method"] == method]
    if any(row["run"] == ALL_RUNS for row in rows):
        threshold = _FALSE_MISFIT_PROBABILITY / len(rows)
        rows = [row for row in rows if row["run"] == ALL_RUNS or row["p_value"] < threshold]
    for status, advice in _ADVICE.items():
        failed = [row for row in rows if row["status"] == status]
        if failed:
            bins = dict.fromkeys(f"{row['e_low_kev']:g}-{row['e_high_kev']:g}" for row in failed)
            warn(f"at {', '.join(bins)} keV, {status}; nuclear_fraction.csv says in which runs. {advice}")


def _fraction_rows(model: Model, tally: RunTally) -> Iterator[Row]:
    for bin_index, bin_ in enumerate(model.bins):
        if not bin_.held_out:  # a model of format version 1 has no templates
            continue
        for method in tally.methods:
            fit = model.fit_nuclear(bin_index, method, tally.scores(method, bin_index))
            yield {
                "run": tally.run,
                "e_low_kev": bin_.low_kev,
                "e_high_kev": bin_.high_kev,
                "method": method,
                **fit.to_row(),
                "anchor_kev": model.anchor_kev,
            }


def fraction_table(model: Model, tallies: list[RunTally]) -> list[Row]:
    """The rows of nuclear_fraction.csv: for each run and, if there are several, for their sum."""
    if len(tallies) > 1:
        tallies = [*tallies, together(tallies)]
    rows: list[Row] = []
    for tally in tallies:
        rows += _fraction_rows(model, tally)
    if rows:
        _warn_of_failed_fits(rows)
    return rows
