"""Rule nuclear_fraction."""

import warnings

from naipsd.core.errors import DataWarning
from naipsd.search.fraction import POOR_FIT
from naipsd.search.tally import main_method, together
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import Row, write_csv
from naipsd.storage.tallies import read_tallies
from naipsd.workflow.job import Job

_COLUMNS = ["run", "e_low_kev", "e_high_kev", "method", "events", "result", "nuclear_events"]


def _warn_of_poor_fits(rows: list[Row]) -> None:
    method = main_method([row["method"] for row in rows])
    if poor := [row for row in rows if row["method"] == method and row["status"] == POOR_FIT]:
        worst = min(poor, key=lambda row: row["p_value"])
        warnings.warn(
            f"{len(poor)} fit(s) of the nuclear fraction fail, the worst in run {worst['run']} at "
            f"{worst['e_low_kev']:g}-{worst['e_high_kev']:g} keV. Its {method} scores are no mixture of the "
            "tagged classes, so do not quote them; look for noise, or a detector that has changed",
            DataWarning,
            stacklevel=1,
        )


def run(job: Job) -> None:
    model, tallies, rows = load_model(job.path("model")), read_tallies(job.paths("tallies")), []
    for tally in tallies + [together(tallies)] * (len(tallies) > 1):
        for place, bin_ in enumerate(model.bins):
            for method in tally.methods if bin_.held_out else ():
                fit = model.fit_nuclear(place, method, tally.scores(method, place))
                where = {
                    "run": tally.run,
                    "e_low_kev": bin_.low_kev,
                    "e_high_kev": bin_.high_kev,
                    "method": method,
                }
                rows.append(where | fit.to_row() | {"anchor_kev": model.anchor_kev})
    write_csv(job.output("fractions"), _COLUMNS, rows, job.provenance)
    if rows:
        _warn_of_poor_fits(rows)
