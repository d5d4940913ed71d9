"""results/applied/RUN.root: every crystal event of an untagged run, with its scores."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from naipsd.core.table import Table
from naipsd.model.scoring import Model
from naipsd.settings.views import plain
from naipsd.storage.crystal_runs import CrystalRun
from naipsd.storage.provenance import Provenance
from naipsd.storage.rootfiles import TreeWriter, create, write_record


def _describe_templates(model: Model) -> dict[str, Any] | None:
    """The noise filter's mean pulses, and the slices of time in which they are given."""
    if model.noise_filter is None:
        return None
    templates = model.noise_filter.templates
    description = {"templates": templates.shares.tolist()}
    for name, values in vars(templates.slicing).items():
        description[name] = values.tolist()
    return description


def _describe_detector(model: Model, run: CrystalRun, conditions: Path) -> dict[str, Any]:
    """All that it takes to find an event's traces again, and to draw them."""
    return {
        "hits": [str(part) for part in run.parts],
        "conditions": str(conditions),
        "pmts": plain(run.pmts),
        "digitiser": plain(run.digitiser),
        "pmt_window_ns": run.coincidence.pmt_window_ns,
        "response": asdict(model.response),
        "integration": plain(model.integration),
        "waveforms": plain(model.waveforms),
        "templates": _describe_templates(model),
    }


def write_applied(
    path: Path,
    tables: Iterable[Table],
    model: Model,
    run: CrystalRun,
    conditions: Path,
    provenance: Provenance,
) -> None:
    """Write the scored events, table by table. `conditions` is the file of the run's conditions."""
    title = f"Every crystal event, in time order; anchored at {model.anchor_kev:g} keV{provenance.note}"
    pretrigger_ns = max(pmt.readout.pretrigger_ns for pmt in model.response.pmts)
    with create(path) as file:
        writer = TreeWriter(file, "events", title)
        for table in tables:
            writer.extend(table)
        record = provenance.record(
            "applied",
            model=model.provenance,
            anchor_kev=model.anchor_kev,
            run_state=model.run_state._asdict(),
            detector=_describe_detector(model, run, conditions),
            file_spans_ns=run.file_spans_ns(),
            trace_ns=pretrigger_ns + model.response.recorded_ns,
        )
        write_record(file, record)
