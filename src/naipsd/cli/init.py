"""`naipsd init`: files to start from."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from naipsd.core.bundled import SHARE
from naipsd.core.errors import InputError
from naipsd.storage.atomic import write_text


def init(
    directory: Annotated[
        Path, typer.Argument(help="The folder of the new analysis; made if need be.")
    ] = Path(),
) -> None:
    """Write a commented configuration and run sheet to start from. Existing files are never overwritten."""
    templates = {}
    for template in sorted((SHARE / "resources" / "init").iterdir()):
        templates[directory / template.name] = template
    for target in templates:
        if target.exists():
            raise InputError(f"{target}: already exists, and is left as it is")
    try:
        for target, template in templates.items():
            write_text(target, template.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"{directory}: cannot write there ({error.strerror})") from None
    config = shlex.quote(str(directory / "config.yaml"))
    print(f"Wrote {' and '.join(map(str, templates))}. Fill them in from `naipsd inspect FILE...`, then:")
    print(f"  naipsd run --configfile {config} --directory {shlex.quote(str(directory))} --dry-run")
