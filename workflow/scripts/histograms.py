"""Rule histograms."""

from naipsd.storage.histograms import write_histograms
from naipsd.storage.plainfiles import read_json
from naipsd.workflow.inputs.bin_results import bin_results
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    scale = read_json(job.path("calibration"), "calibration")
    write_histograms(job.output("histograms"), bin_results(job), scale, job.provenance)
