"""Rule train_cnn."""

from functools import partial

from naipsd.evaluation.network_training import cross_fit_network
from naipsd.storage.bins import write_trained
from naipsd.storage.plainfiles import write_json
from naipsd.workflow.inputs.selected_pulses import labelled_events, preparation_of, selected_of
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    config = job.config
    selected = selected_of(job)
    pulses_of = partial(selected.pulses, preparation=preparation_of(job))
    events = labelled_events(job, selected)
    trained, summary = cross_fit_network(
        pulses_of, events, config.folds.count, config.cnn, nested=job.params["nested"], threads=job.threads
    )
    write_trained(job.output("trained"), trained, job.provenance, pooled=True)
    write_json(job.output("summary"), job.provenance.record("cnn", **summary))
