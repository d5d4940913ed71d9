"""Rule sensitivity."""

from naipsd.core.curve import read_efficiency
from naipsd.core.errors import InputError
from naipsd.core.warn import noting_warnings
from naipsd.plots.gallery import open_gallery
from naipsd.report.page import pictures, render
from naipsd.report.sensitivity_page import draw, page_content
from naipsd.sensitivity.forecast import COLUMNS, Forecast
from naipsd.sensitivity.inputs import read_inputs
from naipsd.sensitivity.measured import detector_of
from naipsd.storage.atomic import write_text
from naipsd.storage.modelfile import load_model
from naipsd.storage.plainfiles import write_csv
from naipsd.storage.provenance import Provenance
from naipsd.workflow.job import Job
from naipsd.workflow.records import History, warnings_of


def run(job: Job) -> None:
    model = load_model(job.path("model"))
    settings = job.config.sensitivity
    if not model.bins:
        raise InputError(f"{model.name}: no energy bin had enough events to train it, so it gives no limit")
    simulated = job.simulated or model.provenance["simulated"]
    inputs = read_inputs(settings, job.path("quenching") if job.inputs["quenching"] else None)
    trigger = read_efficiency(job.config.search.trigger_efficiency)
    with noting_warnings() as noted:
        detector = detector_of(model, settings.anchor_kev, trigger)
        forecast = Forecast(detector, inputs, settings, job.config.brighter.light_yield_pe_per_kev)
        rows = forecast.limits()

    # The table's energies are on the scale of the search, not on that of the analysis.
    stamp = Provenance({"calibration": {"anchor_kev": settings.anchor_kev}}, simulated=simulated)
    write_csv(job.output("table"), COLUMNS, rows, stamp)
    with open_gallery(job.output("figures"), job.config.plots.dpi, simulated, settings.anchor_kev) as gallery:
        draw(gallery, forecast, rows)
    warnings = warnings_of(History.up_to(job.upstream).jobs) + [(job.name, text) for text in noted]
    content = page_content(forecast, rows) | {
        "model": model.name,
        "simulated": simulated,
        "warnings": warnings,
        "figures": pictures([job.output("figures")]),
    }
    write_text(job.output("page"), render(content, "sensitivity.html"))
