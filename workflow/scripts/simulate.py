"""Rule simulate."""

from naipsd.simulation.campaign import simulate_run
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    config = job.config
    assert config.simulation
    simulate_run(
        job.wildcards["run"],
        job.params["kind"],
        job.params["source"],
        config.simulation,
        config.digitiser,
        config.channels,
        config.beam,
        [job.output("first"), job.output("second")],
        job.output("truth"),
    )
