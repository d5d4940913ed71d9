"""For the scripts that bring all energy bins together."""

from collections.abc import Iterator

from naipsd.evaluation.bins import BinResult
from naipsd.settings.methods import METHODS
from naipsd.storage.bins import read_bin, read_trained
from naipsd.workflow.job import Job


def bin_results(job: Job, *, with_waveforms: bool = False) -> Iterator[BinResult]:
    """One bin at a time, with each method among the job's inputs; with none where the bin is too thin."""
    for place, path in enumerate(job.paths("pulses")):
        bin_ = read_bin(path, with_waveforms=with_waveforms)
        methods = [] if bin_.problem else [name for name in METHODS if name in job.inputs]
        yield bin_, {name: read_trained(job.paths(name)[place], bin_) for name in methods}
