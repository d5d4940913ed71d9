"""`naipsd inspect`: what is in these files."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from naipsd.cli.progress import progress_bar
from naipsd.cli.read_options import refuse_overwriting, total_bytes, with_read_options
from naipsd.core.errors import InputError
from naipsd.settings.reading import ReadOptions

if TYPE_CHECKING:
    from naipsd.formats.inspection.runs import Inspection


def _inspect_runs(
    files: list[Path], options: ReadOptions, max_hits: int | None, separately: bool
) -> Iterator["Inspection"]:
    """Inspect each run. Files that were joined by name, but whose clocks start again, are parted."""
    from naipsd.formats.inspection.runs import inspect_run, runs_among

    waiting = [[path] for path in files] if separately else runs_among(files, options)
    while waiting:
        paths = waiting.pop(0)
        with progress_bar(paths[0].name, total_bytes(paths)) as advance:
            run = inspect_run(paths, options, max_hits, advance)
        acquisitions = runs_among(paths, options, join_parts=False) if run.second_clock else [paths]
        if len(acquisitions) == 1:
            yield run
            continue
        typer.echo(f"{paths[0]} to {paths[-1].name}: their clocks start again, so they are separate runs\n")
        waiting = acquisitions + waiting


def _plot_runs(plot: Path, runs: list["Inspection"]) -> bool:
    """Draw the channels that have traces, and return whether there are any."""
    from naipsd.formats.inspection.plot import MAX_PANELS, Panel, plot_waveforms

    panels = {}
    for run in runs:
        name = str(Path(run.paths[0].parent.name, run.paths[0].name))
        if len(run.paths) > 1:
            name += " etc."
        for (board, channel), survey in sorted(run.channels.items()):
            if survey.traces:
                panels[f"{name}\nboard {board}, channel {channel}"] = Panel(survey, run.options.sample_ns)
    if not panels:
        return False
    plot_waveforms(plot, panels)
    drawn = min(len(panels), MAX_PANELS)
    typer.echo(f"{plot}: waveforms of {drawn} of the {len(panels)} channels with traces")
    return True


@with_read_options
def inspect(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="Raw files or hit files, of any runs and formats.")
    ],
    options: ReadOptions,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw sample waveforms to this .png, .pdf or .svg.")
    ] = None,
    max_hits: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after this many hits of each run.")
    ] = None,
    separately: Annotated[
        bool, typer.Option("--separately", help="Do not join files whose names make them parts of one run.")
    ] = False,
) -> None:
    """Show each run's format, channels, rates, traces and damage, with settings to start from.

    Example: naipsd inspect raw/*.bin --plot waveforms.png

    The exit status is 1 if a file is damaged or cannot be read.
    """
    from naipsd.formats.inspection.description import describe

    if plot:
        refuse_overwriting(plot, files)
    errors = []
    runs_to_plot = []
    for run in _inspect_runs(files, options, max_hits, separately):
        if run.format:
            typer.echo(describe(run) + "\n")
        if run.error:
            errors.append(run.error)
        if plot:
            runs_to_plot.append(run)
    if plot:
        was_drawn = _plot_runs(plot, runs_to_plot)
        if not was_drawn and not errors:
            errors.append(f"{plot}: not drawn, since no hit has a trace")
    if errors:
        raise InputError("\nerror: ".join(errors))
