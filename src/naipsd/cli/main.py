"""The `naipsd` command. Each subcommand imports its heavy libraries only when it runs."""

import sys
import warnings

import typer

from naipsd.errors import DataWarning, InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def _root() -> None:
    """Tell nuclear from electron recoils in NaI:Tl by pulse shape."""


def main() -> None:
    warnings.simplefilter("always", DataWarning)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        app()
    except InputError as error:
        sys.exit(f"error: {error}")
