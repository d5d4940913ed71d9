"""Rule rates."""

import math
import warnings

from naipsd.core.errors import DataWarning
from naipsd.model import Model
from naipsd.search.efficiency import SCINTILLATION
from naipsd.search.rates import rate_rows
from naipsd.search.tally import RunTally
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import Row, write_csv
from naipsd.storage.tallies import read_tallies
from naipsd.workflow.job import Job

_COLUMNS = ["run", "e_low_kev", "e_high_kev", "selection", "events", "live_time_s", "efficiency", "rate_dru"]


def _most_noise(model: Model, tally: RunTally, row: Row) -> float:
    place, method = model.energy_bins_kev.index((row["e_low_kev"], row["e_high_kev"])), tally.methods[0]
    noise, _ = model.score_cells(model.bins[place], method).noise(tally.scores(method, place))
    return float(noise.cells.sum()) if noise else 0.0


def run(job: Job) -> None:
    model, mass_kg, rows = load_model(job.path("model")), job.config.search.mass_kg, []
    assert mass_kg
    if not model.efficiency:
        warnings.warn(
            f"{model.name}: holds no efficiencies, so there are no rates", DataWarning, stacklevel=1
        )
    for tally in read_tallies(job.paths("tallies")):
        if model.bins and not tally.times:
            message = f"run {tally.run}: its files have no timestamps, so it has no live time and no rate"
            warnings.warn(message, DataWarning, stacklevel=1)
        own = rate_rows(tally, model.energy_bins_kev, model.efficiency, mass_kg)
        for row in own:
            bound = _most_noise(model, tally, row) if row["selection"] == SCINTILLATION else math.nan
            rows.append(row | {"most_noise": bound, "anchor_kev": model.anchor_kev})
    write_csv(job.output("rates"), [*_COLUMNS, "rate_error_dru"], rows, job.provenance)
