"""Rules scan_angles and train: one method in one energy bin."""

from naipsd.settings.methods import inputs_of
from naipsd.stages.training import train
from naipsd.storage.bins import Trained, read_bin, read_trained, write_trained
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    needs = inputs_of(job.params["method"], job.inputs)
    bin_ = read_bin(job.path("pulses"), with_waveforms=not needs)
    trained = Trained({}, {})
    if not bin_.problem:
        earlier = {need: read_trained(job.path(need), bin_) for need in needs}
        trained = train(job, bin_.pulses, bin_.events, bin_.n_folds, earlier)
    write_trained(job.output("trained"), trained, job.provenance)
