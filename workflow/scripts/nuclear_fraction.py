"""Rule nuclear_fraction."""

import warnings

from naipsd.core.errors import DataWarning
from naipsd.search.fraction import NOISY, POOR_FIT
from naipsd.search.tally import main_method, together
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import Row, write_csv
from naipsd.storage.tallies import read_tallies
from naipsd.workflow.job import Job

_COLUMNS = ["run", "e_low_kev", "e_high_kev", "method", "events", "result", "nuclear_events"]
_ADVICE = {
    POOR_FIT: "The scores are no mixture of the tagged classes, so do not quote the nuclear numbers there; "
    "look for noise, or for a detector that has changed",
    NOISY: "It is so like scintillation that much passes the filter, so the rates there are too high and the "
    "nuclear numbers unsure; lower search.acceptance, add a run of kind noise, or start the bins higher",
}


def _warn_of_failures(rows: list[Row]) -> None:
    method = main_method([row["method"] for row in rows])
    for status, advice in _ADVICE.items():
        if failed := [row for row in rows if (row["method"], row["status"]) == (method, status)]:
            bins = dict.fromkeys(f"{row['e_low_kev']:g}-{row['e_high_kev']:g}" for row in failed)
            message = f"at {', '.join(bins)} keV, {status}; nuclear_fraction.csv says in which runs. {advice}"
            warnings.warn(message, DataWarning, stacklevel=1)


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
        _warn_of_failures(rows)
