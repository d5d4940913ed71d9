"""`naipsd compare`: what a change did."""

from pathlib import Path
from typing import Annotated

import typer


def compare(
    first: Annotated[Path, typer.Argument(metavar="OUT_A", help="The output directory of one analysis.")],
    second: Annotated[Path, typer.Argument(metavar="OUT_B", help="That of the analysis after a change.")],
) -> None:
    """Show which settings differ between two analyses, and what that did to the cuts, counts and AUCs."""
    from naipsd.cli.outcome import read_outcome
    from naipsd.report.comparison import comparison

    print(comparison(read_outcome(first), read_outcome(second)))
