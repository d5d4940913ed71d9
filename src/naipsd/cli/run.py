"""`naipsd run`: the workflow, from the installed package."""

import json
import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from naipsd.core.bundled import SHARE, SNAKEFILE
from naipsd.core.errors import InputError
from naipsd.core.heap import collect_less_often
from naipsd.storage.atomic import write_text
from naipsd.workflow import launcher
from naipsd.workflow.paths import (
    POINTER,
    POINTER_KEY,
    WITHOUT_RAW_FILES_KEY,
    find_writable_cache,
    has_writable_cache,
)

_DRY_RUN = {"-n", "--dry-run", "--dryrun"}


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
) -> None:
    """Run the analysis, or what has changed of it.

    Other arguments go to Snakemake: --dry-run, --cores N, --until cut, --forcerun RULE, --report FILE, or a
    target such as check_cuts or brighter.
    """
    _refuse_misleading_arguments(context.args)
    collect_less_often()
    if (
        sys.platform == "linux"
        and has_writable_cache()
        and not (without_raw_files or _DRY_RUN & set(context.args))
    ):
        launcher.server()  # it loads the libraries while Snakemake loads its own
    from snakemake import cli

    given = cli.get_argument_parser().parse_args(context.args)
    directory = Path(given.directory or directory).absolute()
    files = [path.absolute() for path in configfile or [SHARE / "config" / "config.yaml"]]
    if not configfile and (Path("config.yaml").is_file() or (directory / "config.yaml").is_file()):
        raise InputError(
            "there is a config.yaml here; add --configfile config.yaml, or run the demo in another folder"
        )
    pointer = {POINTER_KEY: [str(path) for path in files], WITHOUT_RAW_FILES_KEY: without_raw_files}
    try:
        write_text(directory / POINTER, json.dumps(pointer))
    except OSError as error:
        raise InputError(f"{directory}: cannot write results there ({error.strerror})") from None

    # The user's arguments go first: a target after --configfile would be taken for a file.
    arguments = [*context.args, "--snakefile", str(SNAKEFILE), "--directory", str(directory)]
    arguments += ["--configfile", str(directory / POINTER)]
    if slurm:
        # Ours first, so that the site's profile overrides it. Any --profile hides the variable's.
        site = [profile for profile in given.profile or [] if profile == os.environ.get("SNAKEMAKE_PROFILE")]
        profiles = [SHARE / "workflow" / "profiles" / "slurm", *site]
        arguments = [*(f"--profile={profile}" for profile in profiles), *arguments]
    if without_raw_files:
        arguments += ["--dry-run"]
    if not (given.cores or given.jobs or given.profile or slurm or given.executor not in (None, "local")):
        arguments += ["--cores", "all"]
    # Cluster jobs call snakemake, and must find this installation's.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    find_writable_cache(directory)
    sys.argv = ["snakemake", *arguments]
    cli.main(arguments)
