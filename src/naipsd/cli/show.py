"""`naipsd show`: the traces behind the numbers."""

from pathlib import Path
from typing import Annotated

import typer

from naipsd.core.errors import InputError
from naipsd.settings.problems import suggestion

_MOST_IN_PNG = 24


def show(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The output directory of an analysis.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The PDF or PNG file to write.")],
    run: Annotated[str | None, typer.Option(help="An untagged run; not needed if there is only one.")] = None,
    where: Annotated[
        str, typer.Option(help='A condition on the columns, such as "selected and energy_kev < 3".')
    ] = "selected",
    most: Annotated[int, typer.Option(min=1, max=1000, help="Draw no more events than this.")] = 12,
    highest: Annotated[str | None, typer.Option(help="Begin with the highest values of this column.")] = None,
    lowest: Annotated[str | None, typer.Option(help="Begin with the lowest values of this column.")] = None,
) -> None:
    """Draw the events of an untagged run that meet a condition, with their traces, templates and scores."""
    from naipsd.plots.event_figures import write_events
    from naipsd.report.applied_run import AppliedRun
    from naipsd.search.expression import Condition

    if output.suffix.lower() not in (".pdf", ".png"):
        raise InputError(f"{output}: must end in .pdf or .png")
    if output.suffix.lower() == ".png" and most > _MOST_IN_PNG:
        raise InputError(f"--most: a PNG holds at most {_MOST_IN_PNG} events; write a PDF, which has pages")
    if highest and lowest:
        raise InputError("--highest and --lowest: give only one of them")
    out = out.resolve().parent if not (out / "results").is_dir() and (out / "applied").is_dir() else out
    runs = {path.stem: path for path in sorted((out / "results" / "applied").glob("[!.]*.root"))}
    if not runs:
        raise InputError(
            f"{out}: has no results/applied/RUN.root; it needs a finished analysis of an untagged run"
        )
    if run is None and len(runs) == 1:
        (run,) = runs
    if run not in runs:
        cause = f"{out} has no untagged run '{run}'" if run else "is missing"
        raise InputError(f"--run: {cause}; choose among {', '.join(runs)}")
    applied, rank = AppliedRun(runs[run], out), highest or lowest
    if rank and rank not in applied.columns:
        option = "--highest" if highest else "--lowest"
        raise InputError(f"{option}: there is no column '{rank}'{suggestion(rank, applied.columns)}")
    entries, matches = applied.matching(Condition(where, applied.columns), most, rank, falling=bool(highest))
    if not matches:
        raise InputError(f"--where '{where}': no event of run {run} matches, so nothing was drawn")
    record = applied.record
    events = applied.events(entries.tolist())
    try:
        write_events(output, f"Run {run}", events, record["anchor_kev"], record["data"] == "simulated")
    except OSError as error:
        raise InputError(f"{output}: cannot be written ({error.strerror})") from None
    more = "; --most draws more" * (matches > most)
    print(f"{output}: {len(entries)} of the {matches} events of run {run} that match{more}")
