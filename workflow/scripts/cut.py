"""Rule cut."""

from pathlib import Path

import numpy as np

from naipsd.selection.cuts import select_pair, select_whole_run
from naipsd.selection.paste import as_configuration
from naipsd.selection.table import Table, join, take
from naipsd.settings.cuts import PairCuts
from naipsd.storage.atomic import write_text
from naipsd.storage.plainfiles import read_json, write_json
from naipsd.storage.rootfiles import create, iterate_tree, write_record, write_tree
from naipsd.workflow.job import Job


def _events(run: str, path: Path, tagger: int | None) -> Table:
    pieces = iterate_tree(path, "events")
    table = join([piece if tagger is None else take(piece, piece["tagger"] == tagger) for piece in pieces])
    return {"run": np.full(len(table["timestamp_ns"]), run)} | table


def run(job: Job) -> None:
    name, config, kinds = job.wildcards["pair"], job.config, dict(job.params["runs"])
    tagger = config.channels.taggers.get(name)
    scale = read_json(job.path("calibration"), "calibration")
    paths = zip(kinds, job.paths("events"), strict=True)
    events = join([_events(run, path, job.params["tagger_index"]) for run, path in paths])
    events["energy_kev"] = events["charge_pe"].astype(float) * scale["kev_per_unit"]
    limits = config.cuts.max_asymmetry, tuple(job.params["energy_kev"]), config.cuts.hardware_pileup
    if tagger:
        given = config.cuts.taggers.get(name, PairCuts())
        counted = scale.get("counted", True)
        selection = select_pair(events, name, tagger, config.beam, given, *limits, counted=counted)
    else:
        nuclear = np.isin(events["run"], [run for run, kind in kinds.items() if kind == "nr"])
        selection = select_whole_run(events, nuclear.astype(np.int8), *limits)

    summary = {
        "pair": name,
        "cuts": selection.cuts.model_dump(mode="json") if selection.cuts else None,
        "found": selection.found,
        "flow": selection.flow,
        "details": selection.details,
    }
    record = job.provenance.record("cut", **summary)
    if scale["light_yield_pe_per_kev"] is None:
        events["charge_adc"], events["charge_pe"] = events["charge_pe"], np.nan * events["charge_pe"]
    events["tagger"] = np.full(len(selection.label), name if tagger else "")
    events["label_at_any_energy"] = selection.label_at_any_energy
    passed = {f"pass_{cut}": column for cut, column in selection.passed.items()}
    with create(job.output("events")) as file:
        write_tree(
            file, "events", events | passed | {"label": selection.label}, "label is -1 if not selected"
        )
        write_record(file, record)
    write_json(job.output("summary"), record)
    write_text(job.output("settings"), as_configuration([record]))
