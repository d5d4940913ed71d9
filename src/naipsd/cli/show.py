"""`naipsd show`: the traces behind the numbers."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from naipsd.core.errors import InputError
from naipsd.settings.problems import suggestion
from naipsd.workflow.paths import SNAPSHOT
from naipsd.workflow.records import read_record

_MOST_IN_PNG = 24


def _leftovers(out: Path, runs: Iterable[str]) -> set[str]:
    """Those of the runs with an applied tree that the last analysis does not have as untagged."""
    if (out / SNAPSHOT).is_file():
        listed = json.loads((out / SNAPSHOT).read_bytes())["runs"]
        return set(runs) - {row["run"] for row in listed if row["kind"] == "untagged"}
    reported = read_record("report", out).get("inputs", {}).get("applied")  # work/ may have been deleted
    return set() if reported is None else set(runs) - {Path(path).stem for path in reported}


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
    if not (out / "results").is_dir() and (out / "applied").is_dir():  # results/ itself was given
        out = out.resolve().parent
    runs = {path.stem: path for path in sorted((out / "results" / "applied").glob("[!.]*.root"))}
    leftovers = _leftovers(out, runs)
    if run in leftovers:
        raise InputError(
            f"{runs[run]}: is left from an earlier configuration; run {run} is no longer analysed"
        )
    runs = {name: path for name, path in runs.items() if name not in leftovers}
    if not runs:
        raise InputError(
            f"{out}: has no results/applied/RUN.root; it needs a finished analysis of an untagged run"
        )
    if run is None and len(runs) == 1:
        (run,) = runs
    if run not in runs:
        cause = f"{out} has no untagged run '{run}'" if run else "is missing"
        raise InputError(f"--run: {cause}; choose among {', '.join(runs)}")
    applied = AppliedRun(runs[run], out)
    rank = highest or lowest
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
    more = "; --most draws more" if matches > most else ""
    print(f"{output}: {len(entries)} of the {matches} events of run {run} that match{more}")
