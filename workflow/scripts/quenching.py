"""Rule quenching."""

from naipsd.quenching.table import quenching_table
from naipsd.storage.crystal import read_response
from naipsd.storage.cuts import read_spectra_kev
from naipsd.storage.plainfiles import read_json, write_csv, write_json
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    response = read_response(job.path("response"))
    scale = read_json(job.path("calibration"), "calibration")
    spectra_kev = {path.stem: read_spectra_kev(path) for path in job.paths("cuts")}
    rows, fits = quenching_table(spectra_kev, response, scale, job.config)
    write_csv(job.output("table"), [], rows, job.provenance)
    write_json(job.output("fits"), job.provenance.record("quenching", fits=fits))
