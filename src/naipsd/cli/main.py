"""The `naipsd` command. Each subcommand imports its heavy libraries only when it runs."""

import sys
import warnings

import typer

from naipsd.cli.calibrate import calibrate
from naipsd.cli.compare import compare
from naipsd.cli.decode import decode
from naipsd.cli.init import init
from naipsd.cli.inspect import inspect
from naipsd.cli.photoelectron import photoelectron
from naipsd.cli.run import run
from naipsd.cli.show import show
from naipsd.core.errors import DataWarning, InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def _root() -> None:
    """Tell nuclear from electron recoils in NaI:Tl by pulse shape."""


app.command()(init)
app.command()(calibrate)
app.command()(photoelectron)
app.command()(inspect)
app.command()(decode)
app.command()(compare)
app.command()(show)
app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})(run)


def main() -> None:
    warnings.simplefilter("always", DataWarning)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        app()
    except InputError as error:
        sys.exit(f"error: {error}")
