"""For the scripts that turn selected events into pulses to train on."""

from naipsd.core.table import Table, take
from naipsd.evaluation.folds import with_folds
from naipsd.pulses.containers import Pulses
from naipsd.pulses.preparation import Preparation
from naipsd.storage.crystal import read_kev_per_pe, read_response
from naipsd.storage.selected import Selected
from naipsd.workflow.job import Job


def selected_of(job: Job) -> Selected:
    return Selected(job.paths("tables"), job.paths("traces"))


def preparation_of(job: Job) -> Preparation:
    response = read_response(job.path("response"))
    kev_per_pe = read_kev_per_pe(job.path("calibration"))
    return Preparation(response, kev_per_pe, job.config.integration, job.config.waveforms)


def labelled_events(job: Job, selected: Selected) -> Table:
    return with_folds(selected.table, job.config.folds)


def load_selected(job: Job, edges_kev: tuple[float, float], *, with_waveforms: bool) -> tuple[Table, Pulses]:
    """The events within the edges."""
    selected = selected_of(job)
    rows = selected.within(*edges_kev)
    pulses = Pulses.concatenate(selected.pulses(rows, preparation_of(job), with_waveforms=with_waveforms))
    return take(labelled_events(job, selected), rows) | {"row": rows}, pulses
