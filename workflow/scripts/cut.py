"""Rule cut."""

from naipsd.selection.cuts import select
from naipsd.selection.cuts_as_yaml import as_configuration
from naipsd.storage.atomic import write_text
from naipsd.storage.cuts import read_candidates, write_cut
from naipsd.storage.plainfiles import read_json, write_json
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    pair = job.wildcards["pair"]
    kind_of_run = dict(job.params["runs"])
    scale = read_json(job.path("calibration"), "calibration")
    event_files = dict(zip(kind_of_run, job.paths("events"), strict=True))
    events = read_candidates(event_files, job.params["tagger_index"])
    events["energy_kev"] = events["charge_pe"].astype(float) * scale["kev_per_unit"]

    nuclear_runs = [run for run, kind in kind_of_run.items() if kind == "nr"]
    range_kev = tuple(job.params["energy_kev"])
    selection = select(events, pair, job.config, range_kev, nuclear_runs, scale.get("counted", True))

    record = job.provenance.record("cut", pair=pair, **selection.summary())
    tagger = pair if pair in job.config.channels.taggers else ""
    charge_is_in_pe = scale["light_yield_pe_per_kev"] is not None
    write_cut(job.output("events"), events, selection, tagger, record, in_pe=charge_is_in_pe)
    write_json(job.output("summary"), record)
    write_text(job.output("settings"), as_configuration([record]))
