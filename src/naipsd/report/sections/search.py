"""What resources/report/search.html shows."""

from typing import TYPE_CHECKING, Any

from naipsd.plots.numbers import bin_title
from naipsd.search.efficiency import SCINTILLATION, pooled_filter
from naipsd.search.rates import rate_rows
from naipsd.search.tally import STEPS, main_method, together
from naipsd.storage.modelfile import load_model
from naipsd.storage.tallies import read_tallies

if TYPE_CHECKING:
    from naipsd.workflow.job import Job


def content(job: "Job") -> dict[str, Any]:
    model, mass_kg = load_model(job.path("model")), job.config.search.mass_kg
    tallies = read_tallies(job.paths("tallies")) if model.bins else []
    total = together(tallies) if tallies else None
    method = main_method(total.methods if total else model.methods) if model.bins else None
    rates = rate_rows(total, model.energy_bins_kev, model.efficiency, mass_kg) if total and mass_kg else []
    bins = [
        {
            "title": bin_title(*edges),
            "efficiency": {
                (row["selection"], row["recoil"]): row
                for row in model.efficiency
                if row["e_low_kev"] == edges[0]
            },
            "rate": next(
                (row for row in rates if (row["e_low_kev"], row["selection"]) == (edges[0], SCINTILLATION)),
                None,
            ),
            "fit": total
            and method
            and model.fit_nuclear(place, method, total.scores(method, place)).to_row(),
        }
        for place, edges in enumerate(model.energy_bins_kev if model.efficiency else ())
    ]
    runs = [
        {
            "name": tally.run,
            "recorded_s": tally.times["recorded_s"].sum() if tally.times else None,
            "live_s": tally.live_s,
            "events": [tally.counts[f"events/{step}"].sum() for step in STEPS],
        }
        for tally in tallies
    ]
    return {
        "anchor_kev": model.anchor_kev,
        "method": method,
        "filter": model.efficiency and pooled_filter(model.efficiency),
        "bins": bins,
        "runs": runs,
        "has_rates": bool(rates),
    }
