"""The report's section on the noise filter and the untagged runs."""

from typing import Any

from naipsd.core.curve import read_efficiency
from naipsd.model.fitting import Templates
from naipsd.model.scoring import Model
from naipsd.plots.numbers import bin_title
from naipsd.search.efficiency import SCINTILLATION, pooled_filter
from naipsd.search.rates import rate_rows
from naipsd.search.tally import STEPS, RunTally, main_method, together
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import read_csv
from naipsd.storage.tallies import read_tallies
from naipsd.workflow.job import Job

Row = dict[str, Any]


def _bin_row(model: Model, index: int, rates: list[Row]) -> Row:
    low_kev, high_kev = model.energy_bins_kev[index]
    efficiencies = [row for row in model.efficiency if row["e_low_kev"] == low_kev]
    rate_by_selection = {row["selection"]: row for row in rates if row["e_low_kev"] == low_kev}
    return {
        "title": bin_title(low_kev, high_kev),
        "efficiency": {(row["selection"], row["recoil"]): row for row in efficiencies},
        "rate": rate_by_selection.get(SCINTILLATION),
        "fit": None,
    }


def _run_row(tally: RunTally, check: Row) -> Row:
    return {
        "name": tally.run,
        "recorded_s": tally.times["recorded_s"].sum() if tally.has_clock else None,
        "live_s": tally.live_s,
        "problems": [] if check["status"] == "ok" else [check["status"]],
        "events": [tally.counts[f"events/{step}"].sum() for step in STEPS],
    }


def content(job: Job) -> dict[str, Any]:
    model = load_model(job.path("model"))
    mass_kg = job.config.search.mass_kg
    tallies = read_tallies(job.paths("tallies")) if model.bins else []
    checks = read_csv(job.path("checks")) if tallies else []
    total = together(tallies) if tallies else None
    method = None
    if model.bins:
        method = main_method(total.methods if total else model.methods)
    rates = []
    if total and mass_kg:
        trigger = read_efficiency(job.config.search.trigger_efficiency)
        rates = rate_rows(total, model.energy_bins_kev, model.efficiency, mass_kg, trigger)

    bins = []
    if model.efficiency:
        bins = [_bin_row(model, index, rates) for index in range(len(model.energy_bins_kev))]
    if bins and total and method:
        fits = Templates(model, total.methods).fit(method, total.scores, total.state).fits()
        for row, fit in zip(bins, fits, strict=True):
            row["fit"] = fit.to_row()
    return {
        "anchor_kev": model.anchor_kev,
        "method": method,
        "filter": model.efficiency and pooled_filter(model.efficiency),
        "bins": bins,
        "runs": [_run_row(tally, check) for tally, check in zip(tallies, checks, strict=True)],
        "has_trigger": bool(job.config.search.trigger_efficiency),
        "has_rates": bool(rates),
    }
