"""A real one-node Slurm, through the shipped profile."""

import shlex

import pytest
from workflows import CHECKOUT, NAIPSD, assert_same_numbers, command

pytestmark = [pytest.mark.slow, pytest.mark.needs("slurm")]

# What a site's profile would hold. This Slurm has no accounting database to ask for the state of a job.
SITE_PROFILE = """\
default-resources: {slurm_account: sabre, slurm_partition: physics}
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 2
seconds-between-status-checks: 2
"""


def test_a_campaign_on_slurm_equals_a_local_run(small_campaign, small_run, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "config.yaml").write_text(SITE_PROFILE)
    out, queue = tmp_path / "out", tmp_path / "queue.txt"
    run = [
        NAIPSD,
        "run",
        "--slurm",
        "--profile",
        tmp_path / "site",
        "--configfile",
        small_campaign / "config.yaml",
        "--directory",
        out,
    ]
    listing = f"squeue --noheader --states=all --format='%k|%T|%a|%P|%m|%l' > {shlex.quote(str(queue))}"
    command(CHECKOUT / "scripts" / "with_slurm.sh", "sh", "-c", f"{shlex.join(map(str, run))} && {listing}")

    assert_same_numbers(small_run, out)
    jobs = [line.split("|") for line in queue.read_text().splitlines()]
    rules = {comment.removeprefix("rule_").split("_wildcards")[0] for comment, *_ in jobs}
    assert rules == {"decode", "features", "fit_pdfs", "train_pooled", "apply"}
    for _, state, account, partition, memory, time_limit in jobs:
        assert (state, account, partition) == ("COMPLETED", "sabre", "physics")
        assert int(memory.rstrip("M")) >= 1000
        assert time_limit != "UNLIMITED"
    assert (out / "logs" / "decode" / "007" / "0.log").exists()
