"""Rules scan_angles and train: one method in one energy bin."""

from naipsd.discriminants.registry import discriminant
from naipsd.evaluation.bins import Trained
from naipsd.evaluation.training import cross_fit, stack_labellings
from naipsd.settings.methods import inputs_of
from naipsd.storage.bins import read_bin, read_trained, write_trained
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    name, trained = job.params["method"], Trained({}, {})
    bin_ = read_bin(job.path("pulses"), with_waveforms=not inputs_of(name, job.inputs))
    if not bin_.problem:
        method, settings = discriminant(name), getattr(job.config, name, None)
        if earlier := {need: read_trained(job.path(need), bin_) for need in inputs_of(name, job.inputs)}:
            trained = stack_labellings(method, bin_, earlier, settings)
        else:
            options = {"nested": job.params["nested"], "threads": job.threads}
            trained = cross_fit(method, bin_.pulses, bin_.events, bin_.n_folds, settings, **options)
    write_trained(job.output("trained"), trained, job.provenance)
