"""For the scripts that bring all energy bins together."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from naipsd.core.table import Table
from naipsd.evaluation.bins import BinResult
from naipsd.settings.methods import METHODS
from naipsd.storage.bins import EnergyBin, read_bin, read_held_out, read_trained
from naipsd.workflow.job import Job


def _by_bin(
    job: Job, read: Callable[[Path, EnergyBin], Any], with_waveforms: bool
) -> Iterator[tuple[EnergyBin, dict[str, Any]]]:
    """One bin at a time, with each method among the job's inputs; with none where the bin is too thin."""
    for index, path in enumerate(job.paths("pulses")):
        bin_ = read_bin(path, with_waveforms=with_waveforms)
        methods = [] if bin_.problem else [name for name in METHODS if job.inputs.get(name)]
        yield bin_, {name: read(job.paths(name)[index], bin_) for name in methods}


def bin_results(job: Job, *, with_waveforms: bool = False) -> Iterator[BinResult]:
    return _by_bin(job, read_trained, with_waveforms)


def held_out_scores(job: Job) -> Iterator[tuple[EnergyBin, Table]]:
    return _by_bin(job, read_held_out, with_waveforms=False)
