"""The rows of rates.csv and nuclear_fraction.csv, from the tallies of untagged runs."""

import math
from collections.abc import Iterator, Sequence

from naipsd.core.curve import Curve
from naipsd.core.warn import warn
from naipsd.model.fitting import Templates
from naipsd.model.scoring import Model
from naipsd.search.decay_time import CORRECTED_FROM_SIGMA, MEAN_TIME
from naipsd.search.efficiency import SCINTILLATION, Row
from naipsd.search.joint_fit import OUT_OF_RANGE, POOR_FIT
from naipsd.search.rates import rate_rows
from naipsd.search.sideband import NOISY
from naipsd.search.tally import ALL_RUNS, RunTally, main_method, together

# The columns that come first, and that an empty table has too.
_KEYS = ["run", "e_low_kev", "e_high_kev"]
RATE_COLUMNS = [*_KEYS, "selection", "events", "live_time_s", "efficiency", "rate_dru", "rate_error_dru"]
FRACTION_COLUMNS = [*_KEYS, "method", "events", "result", "nuclear_events"]

_ADVICE = {
    POOR_FIT: "The scores are no mixture of the tagged classes, so do not quote the nuclear numbers of "
    "any bin; look for noise, or for a detector that has changed",
    OUT_OF_RANGE: "Do not quote the nuclear numbers; train a model at the search's temperature",
    NOISY: "It is so like scintillation that much passes the filter, so the rates there are too high and the "
    "nuclear numbers unsure; lower search.acceptance, add a run of kind noise, or start the bins higher",
}
_FALSE_MISFIT_PROBABILITY = 1e-3  # a choice, for all the fits of single runs together
_HARMLESS_CHANGE = 0.01  # of the mean time; a choice, about what the correction itself may leave


def _most_noise(model: Model, templates: Templates, tally: RunTally, row: Row) -> float:
    """The bound on the noise among the events of a row of rates.csv. A working point has none."""
    if row["selection"] != SCINTILLATION:
        return math.nan
    bin_index = model.energy_bins_kev.index((row["e_low_kev"], row["e_high_kev"]))
    name = f"{tally.methods[0]}/{bin_index}"  # the bound is summed over the scores, so any method will do
    return templates.cells[name].noise(tally.scores[name]).events


def rate_table(
    model: Model, tallies: Sequence[RunTally], mass_kg: float, trigger: Curve | None = None
) -> list[Row]:
    """The rows of rates.csv: one for each run, energy bin and selection."""
    if not model.efficiency:
        warn(f"{model.name}: holds no efficiencies, so there are no rates")
    templates = Templates(model, model.methods)
    rows = []
    for tally in tallies:
        if model.bins and not tally.times:
            warn(
                f"run {tally.run}: its files have no timestamps, so it has no rate; give its "
                "live_time_s in the run sheet"
            )
        for row in rate_rows(tally, model.energy_bins_kev, model.efficiency, mass_kg, trigger):
            most_noise = _most_noise(model, templates, tally, row)
            rows.append(row | {"most_noise": most_noise, "anchor_kev": model.anchor_kev})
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


def _warn_of_uncorrected_change(model: Model, rows: list[Row]) -> None:
    """The nuclear fit allows for a change that the scores still have, but a working point cannot."""
    if MEAN_TIME not in model.bins[0].held_out:
        warn(
            f"{model.name}: holds no lnMT, so a change of the decay time is not allowed for, and could pass "
            "for nuclear recoils; train the model again"
        )
        return
    method = main_method([row["method"] for row in rows])
    of_all_runs = [row for row in rows if row["method"] == method][-1]
    change = of_all_runs["mean_time_change"] - of_all_runs["mean_time_correction"]
    if abs(change) > max(_HARMLESS_CHANGE, CORRECTED_FROM_SIGMA * of_all_runs["mean_time_change_error"]):
        remedy = "join short runs into longer ones" if model.corrects_scores else "train the model again"
        warn(
            f"the untagged runs' mean time differs from the tagged runs' by {change:+.1%}, and their scores "
            "are not corrected for it. The nuclear fit allows for that, but the working points do not; "
            f"{remedy}"
        )


def _fraction_rows(model: Model, templates: Templates, tally: RunTally) -> Iterator[Row]:
    if not templates.cells:
        return
    fits = {}
    for method in tally.methods:
        fits[method] = templates.fit(method, tally.scores, tally.state).fits()
    for bin_index, bin_ in enumerate(model.bins):
        for method in tally.methods:
            yield {
                "run": tally.run,
                "e_low_kev": bin_.low_kev,
                "e_high_kev": bin_.high_kev,
                "method": method,
                **fits[method][bin_index].to_row(),
                "mean_time_correction": tally.state.mean_time_correction,
                "anchor_kev": model.anchor_kev,
            }


def fraction_table(model: Model, tallies: list[RunTally]) -> list[Row]:
    """The rows of nuclear_fraction.csv: for each run and, if there are several, for their sum."""
    if len(tallies) > 1:
        tallies = [*tallies, together(tallies)]
    templates = Templates(model, tallies[0].methods)
    rows: list[Row] = []
    for tally in tallies:
        rows += _fraction_rows(model, templates, tally)
    if rows:
        _warn_of_failed_fits(rows)
        _warn_of_uncorrected_change(model, rows)
    return rows
