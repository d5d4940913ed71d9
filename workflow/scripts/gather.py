"""Rule gather."""

from naipsd.evaluation.binning import energy_bin
from naipsd.storage.bins import write_bin
from naipsd.workflow.inputs.selected_pulses import load_selected
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    config = job.config
    edges_kev = tuple(job.params["edges_kev"])
    events, pulses = load_selected(job, edges_kev, with_waveforms=True)
    bin_ = energy_bin(edges_kev, events, pulses, config.folds.count, config.min_events_per_class)
    write_bin(job.output("pulses"), bin_, job.provenance)
