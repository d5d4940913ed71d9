"""`naipsd run`: the workflow, from the installed package."""

import os
import re
import sys
import tempfile
import threading
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from naipsd.cli.snakemake_log import logged_with_progress
from naipsd.core.bundled import SHARE, SNAKEFILE
from naipsd.core.errors import InputError
from naipsd.core.heap import collect_less_often
from naipsd.workflow.configuration import DEMO, REQUEST_VARIABLE, request
from naipsd.workflow.paths import find_writable_cache

_SLURM_PROFILE = SHARE / "workflow" / "profiles" / "slurm"
# Snakemake's default of 100 jobs a second, but counted over half a minute. After each finished job its
# scheduler wakes once more in every such span, which for a span of a second soon takes a whole core.
_JOB_RATE = "3000/30s"


def _refuse_misleading_arguments(arguments: list[str]) -> None:
    flag = ""
    for argument in arguments:
        flag = argument if argument.startswith("-") else flag
        if not flag and argument.endswith((".yaml", ".yml")) and not argument.startswith("results/"):
            raise InputError(f"{argument}: put --configfile before each configuration")
        if flag in ("--config", "-C") and (dotted := re.fullmatch(r"(\w+)\.(\w+).*?=(.*)", argument)):
            example = f"{dotted[1]}={{{dotted[2]}: ...}}"
            raise InputError(
                f"--config {argument}: Snakemake takes no dots in a key; write --config '{example}'"
            )


def _slurm_profiles(given: Namespace) -> list[str]:
    """Ours first, so that the site's overrides it. Ours would hide the variable's, which is so repeated."""
    site = [profile for profile in given.profile or [] if profile == os.environ.get("SNAKEMAKE_PROFILE")]
    return [f"--profile={profile}" for profile in [_SLURM_PROFILE, *site]]


def _says_where_jobs_run(given: Namespace) -> bool:
    return bool(given.cores or given.jobs or given.profile or given.executor not in (None, "local"))


def _limits_job_rate(given: Namespace, arguments: list[str]) -> bool:
    """Whether the user has set a rate, or a profile of theirs may have."""
    return bool(given.profile) or any(argument.startswith("--max-jobs-per") for argument in arguments)


def _cancel_timers() -> None:
    """Python would wait for the scheduler's last wake-up before it exits."""
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer):
            thread.cancel()


def run(
    context: typer.Context,
    configfile: Annotated[
        list[Path] | None,
        typer.Option(
            "--configfile",
            "--configfiles",
            help="The configuration; a second one overrides the first. Without any, the simulated demo runs.",
        ),
    ] = None,
    # Snakemake reads -d. Declared here, it would be found inside such arguments as -Rdecode.
    directory: Annotated[
        Path, typer.Option("--directory", help="Where results/ is made; -d for short.")
    ] = Path(),
    slurm: Annotated[
        bool, typer.Option("--slurm", help="Submit jobs to Slurm, with the shipped profile.")
    ] = False,
    without_raw_files: Annotated[
        bool,
        typer.Option("--without-raw-files", help="Dry-run on a machine that lacks the raw files, as in CI."),
    ] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Show Snakemake's own output in place of the progress bar.")
    ] = False,
) -> None:
    """Run the analysis, or what has changed of it.

    Other arguments go to Snakemake: --dry-run, --cores N, --until cut, --forcerun RULE, --report FILE, or a
    target such as check_cuts or brighter.
    """
    _refuse_misleading_arguments(context.args)
    collect_less_often()
    from snakemake import cli

    from naipsd.workflow.session import finish

    given = cli.get_argument_parser().parse_args(context.args)
    directory = Path(given.directory or directory).absolute()
    if not configfile and (Path("config.yaml").is_file() or (directory / "config.yaml").is_file()):
        raise InputError(
            "there is a config.yaml here; add --configfile config.yaml, or run the demo in another folder"
        )
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise InputError(f"{directory}: cannot write results there ({error.strerror})") from None

    arguments = [*context.args, "--snakefile", str(SNAKEFILE), "--directory", str(directory)]
    if slurm:
        arguments = [*_slurm_profiles(given), *arguments]
    elif not _says_where_jobs_run(given):
        arguments += ["--cores", "all"]
    if not _limits_job_rate(given, context.args):
        arguments = ["--max-jobs-per-timespan", _JOB_RATE, *arguments]
    overrides = {}
    if without_raw_files:
        arguments += ["--dry-run"]
        overrides["check_raw_files"] = False
    os.environ[REQUEST_VARIABLE] = request([path.absolute() for path in configfile or [DEMO]], overrides)
    # Cluster jobs call snakemake, and must find this installation's.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    find_writable_cache(directory)

    shows_snakemake = verbose or given.printshellcmds or given.dryrun or without_raw_files
    sys.argv = ["snakemake", *arguments]
    try:
        with nullcontext() if shows_snakemake else logged_with_progress(directory / "logs" / "snakemake"):
            cli.main(arguments)
    finally:
        _cancel_timers()
        finish()
