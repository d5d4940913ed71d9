"""Rule cut."""

from naipsd.selection.cuts import select
from naipsd.selection.cuts_as_yaml import as_configuration
from naipsd.storage.atomic import write_text
from naipsd.storage.cuts import read_candidates, write_cut
from naipsd.storage.plainfiles import read_json, write_json
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    name, kinds = job.wildcards["pair"], dict(job.params["runs"])
    scale = read_json(job.path("calibration"), "calibration")
    events = read_candidates(dict(zip(kinds, job.paths("events"), strict=True)), job.params["tagger_index"])
    events["energy_kev"] = events["charge_pe"].astype(float) * scale["kev_per_unit"]
    nuclear_runs = [run for run, kind in kinds.items() if kind == "nr"]
    energy_kev, counted = tuple(job.params["energy_kev"]), scale.get("counted", True)
    selection = select(events, name, job.config, energy_kev, nuclear_runs, counted)

    record = job.provenance.record("cut", pair=name, **selection.summary())
    tagger, in_pe = (
        name if name in job.config.channels.taggers else "",
        scale["light_yield_pe_per_kev"] is not None,
    )
    write_cut(job.output("events"), events, selection, tagger, record, in_pe=in_pe)
    write_json(job.output("summary"), record)
    write_text(job.output("settings"), as_configuration([record]))
