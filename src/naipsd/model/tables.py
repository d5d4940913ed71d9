"""The rows of rates.csv and nuclear_fraction.csv, from the tallies of untagged runs."""

import math
from collections.abc import Sequence

from naipsd.core.warn import warn
from naipsd.model.scoring import Model
from naipsd.search.efficiency import SCINTILLATION, Row
from naipsd.search.fraction import NOISY, POOR_FIT
from naipsd.search.rates import rate_rows
from naipsd.search.tally import RunTally, main_method, together

_WHERE = ["run", "e_low_kev", "e_high_kev"]
RATE_COLUMNS = [*_WHERE, "selection", "events", "live_time_s", "efficiency", "rate_dru", "rate_error_dru"]
FRACTION_COLUMNS = [*_WHERE, "method", "events", "result", "nuclear_events"]
_ADVICE = {
    POOR_FIT: "The scores are no mixture of the tagged classes, so do not quote the nuclear numbers there; "
    "look for noise, or for a detector that has changed",
    NOISY: "It is so like scintillation that much passes the filter, so the rates there are too high and the "
    "nuclear numbers unsure; lower search.acceptance, add a run of kind noise, or start the bins higher",
}


def _most_noise(model: Model, tally: RunTally, row: Row) -> float:
    place, method = model.energy_bins_kev.index((row["e_low_kev"], row["e_high_kev"])), tally.methods[0]
    noise, _ = model.score_cells(model.bins[place], method).noise(tally.scores(method, place))
    return float(noise.cells.sum()) if noise else 0.0


def rate_table(model: Model, tallies: Sequence[RunTally], mass_kg: float) -> list[Row]:
    if not model.efficiency:
        warn(f"{model.name}: holds no efficiencies, so there are no rates")
    rows = []
    for tally in tallies:
        if model.bins and not tally.times:
            warn(f"run {tally.run}: its files have no timestamps, so it has no live time and no rate")
        for row in rate_rows(tally, model.energy_bins_kev, model.efficiency, mass_kg):
            bound = _most_noise(model, tally, row) if row["selection"] == SCINTILLATION else math.nan
            rows.append(row | {"most_noise": bound, "anchor_kev": model.anchor_kev})
    return rows


def _warn_of_failures(rows: list[Row]) -> None:
    method = main_method([row["method"] for row in rows])
    for status, advice in _ADVICE.items():
        if failed := [row for row in rows if (row["method"], row["status"]) == (method, status)]:
            bins = dict.fromkeys(f"{row['e_low_kev']:g}-{row['e_high_kev']:g}" for row in failed)
            warn(f"at {', '.join(bins)} keV, {status}; nuclear_fraction.csv says in which runs. {advice}")


def fraction_table(model: Model, tallies: list[RunTally]) -> list[Row]:
    """Of each run and, if there are several, of all together."""
    rows = []
    for tally in [*tallies, together(tallies)] if len(tallies) > 1 else tallies:
        for place, bin_ in enumerate(model.bins):
            where = {"run": tally.run, "e_low_kev": bin_.low_kev, "e_high_kev": bin_.high_kev}
            for method in tally.methods if bin_.held_out else ():
                fit = model.fit_nuclear(place, method, tally.scores(method, place))
                rows.append(where | {"method": method} | fit.to_row() | {"anchor_kev": model.anchor_kev})
    if rows:
        _warn_of_failures(rows)
    return rows
