"""Rule monitor, for an untagged run."""

from naipsd.calibration.following.scale import followed_conditions, with_light
from naipsd.storage.conditions import write_conditions
from naipsd.storage.surveys import read_survey
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    name = job.wildcards["run"]
    calibration = job.config.calibration
    surveys = [read_survey(path) for path in job.paths("surveys")]
    conditions = followed_conditions(
        name, surveys, calibration.follow_gain, is_only_run=job.params["is_only_run"]
    )
    if first_surveys := [read_survey(path) for path in job.paths("first_surveys")]:
        conditions = with_light(
            name, conditions, surveys, first_surveys, calibration.follow_gain, calibration.anchor_kev
        )
    write_conditions(job.output("conditions"), conditions, job.provenance)
