"""Rule decode."""

from naipsd.formats.registry import read_hits
from naipsd.storage.hitfile import write_hits
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    part = (int(job.wildcards["part"]), job.params["parts"])
    format_of_run = {"format": job.params["format"]}
    digitiser = job.config.digitiser.model_copy(update=format_of_run)
    job.provenance.settings["digitiser"] |= format_of_run
    chunks = read_hits(job.paths("raw"), digitiser, chunk_bytes=job.chunk_bytes, part=part)
    write_hits(job.output("hits"), chunks, job.provenance, job.config.performance.compression, job.threads)
