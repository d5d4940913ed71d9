"""`naipsd inspect`: what is in these files."""

from pathlib import Path
from typing import Annotated

import typer

from naipsd.cli.progress import progress_bar
from naipsd.cli.read_options import refuse_overwriting, total_bytes, with_read_options
from naipsd.core.errors import InputError
from naipsd.settings.reading import ReadOptions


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
    from naipsd.formats.inspection.runs import inspect_run, runs_among

    if plot:
        refuse_overwriting(plot, files)
    faults, traced = [], {}
    waiting = [[path] for path in files] if separately else runs_among(files, options)
    while waiting:
        paths = waiting.pop(0)
        with progress_bar(paths[0].name, total_bytes(paths)) as advance:
            run = inspect_run(paths, options, max_hits, advance)
        if run.second_clock and len(acquisitions := runs_among(paths, options, parts=False)) > 1:
            typer.echo(
                f"{paths[0]} to {paths[-1].name}: their clocks start again, so they are separate runs\n"
            )
            waiting[:0] = acquisitions
            continue
        if run.format:
            typer.echo(describe(run) + "\n")
        faults += [run.fault] if run.fault else []
        if plot:
            name = f"{paths[0].parent.name}/{paths[0].name}".lstrip("/") + " etc." * (len(paths) > 1)
            for (board, number), channel in sorted(run.channels.items()):
                if channel.traces:
                    traced[f"{name}\nboard {board}, channel {number}"] = channel, run.options.sample_ns
    if plot and traced:
        from naipsd.formats.inspection.plot import MAX_PANELS, plot_waveforms

        plot_waveforms(plot, traced)
        typer.echo(
            f"{plot}: waveforms of {min(len(traced), MAX_PANELS)} of the {len(traced)} channels with traces"
        )
    elif plot and not faults:
        faults.append(f"{plot}: not drawn, since no hit has a trace")
    if faults:
        raise InputError("\nerror: ".join(faults))
