"""Rules scan_angles and train: one method in one energy bin."""

from naipsd.discriminants.registry import discriminant
from naipsd.evaluation.bins import Trained
from naipsd.evaluation.training import cross_fit, stack_labellings
from naipsd.settings.methods import inputs_of
from naipsd.storage.bins import read_bin, read_trained, write_trained
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    name = job.params["method"]
    method = discriminant(name)
    settings = getattr(job.config, name, None)
    combined_methods = inputs_of(name, job.inputs)  # those whose scores it takes, in place of waveforms
    bin_ = read_bin(job.path("pulses"), with_waveforms=not combined_methods)
    if bin_.problem:
        trained = Trained({}, {})
    elif combined_methods:
        earlier = {other: read_trained(job.path(other), bin_) for other in combined_methods}
        trained = stack_labellings(method, bin_, earlier, settings)
    else:
        nested = job.params["nested"]
        trained = cross_fit(
            method, bin_.pulses, bin_.events, bin_.n_folds, settings, nested=nested, threads=job.threads
        )
    write_trained(job.output("trained"), trained, job.provenance)
