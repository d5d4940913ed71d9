"""`naipsd photoelectron`: the single photoelectron of each channel, from dark, LED or source data."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from naipsd.cli.read_options import refuse_overwriting, with_read_options
from naipsd.core.errors import DataWarning, InputError
from naipsd.settings.reading import ReadOptions
from naipsd.settings.setup import Polarity

if TYPE_CHECKING:
    from naipsd.storage.provenance import Provenance

_PLOT_SUFFIXES = (".pdf", ".png", ".svg")


def _describe_fit(name: str, fit: dict[str, Any]) -> str:
    if fit["charge_adc"] is None:
        return f"{name}: cannot tell: {fit['problems'][0]}"
    line = (
        f"{name}: one photoelectron is {fit['charge_adc']:.4g} ± {fit['mean_error_adc']:.2g} summed ADC "
        f"counts and {fit['height_adc']:.3g} high, in a noise of {fit['noise_adc']:.3g}"
    )
    if not fit["healthy"]:
        line += f"; doubtful: {'; '.join(fit['problems'])}"
    return line


def _report(fits: dict[str, dict[str, Any]], first_file: Path) -> None:
    """Print the healthy fits and warn of the others. With none healthy, the command fails."""
    if not any(fit["healthy"] for fit in fits.values()):
        reasons = "; ".join(_describe_fit(name, fit) for name, fit in fits.items())
        raise InputError(f"{first_file}: no channel shows a sound single photoelectron. {reasons}")
    for name, fit in fits.items():
        if fit["healthy"]:
            typer.echo(_describe_fit(name, fit))
        else:
            warnings.warn(_describe_fit(name, fit), DataWarning, stacklevel=1)


def _write(output: Path, plot: Path | None, provenance: "Provenance", measurement: dict[str, Any]) -> None:
    from naipsd.storage.plainfiles import write_json

    try:
        write_json(output, provenance.record("photoelectron", **measurement))
        if plot:
            from naipsd.plots.gallery import our_style
            from naipsd.plots.response_figures import photoelectrons

            with our_style():
                photoelectrons(measurement["fits"]).savefig(plot, dpi=150)
    except OSError as error:
        raise InputError(f"{error.filename or output}: cannot be written ({error.strerror})") from None


@with_read_options
def photoelectron(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="One run's raw files, or its hit file.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT.json", help="The file to write.")],
    options: ReadOptions,
    polarity: Annotated[Polarity | None, typer.Option(help="Of the pulses; by default as seen.")] = None,
    pretrigger_ns: Annotated[
        float | None,
        typer.Option(min=1e-3, metavar="NS", help="Trace before the pulses; by default as seen."),
    ] = None,
    adc_bits: Annotated[
        int | None,
        typer.Option(min=6, max=32, metavar="BITS", help="ADC resolution, to know clipped traces."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the fits, as PDF, PNG or SVG.")
    ] = None,
) -> None:
    """Measure each channel's single photoelectron, from dark counts, a pulsed LED or a scintillator's tails.

    Example: naipsd photoelectron dark.root --waveform waveform -o photoelectron.json --plot fit.png

    It exits with 0 if any channel's fit is healthy.
    """
    from naipsd.api import iterate_hits
    from naipsd.calibration.photoelectron.standalone import measure_channels
    from naipsd.storage.provenance import Provenance

    if plot and plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise InputError(f"--plot {plot}: must end in {', '.join(_PLOT_SUFFIXES)}")
    refuse_overwriting(output, files)
    if plot:
        refuse_overwriting(plot, files)
    given = {"polarity": polarity, "pretrigger_ns": pretrigger_ns, "adc_bits": adc_bits}
    warnings.filterwarnings("ignore", ".*times are made up")  # no time is used here
    chunks = iterate_hits(files, **options.model_dump(exclude_unset=True))
    measurement = measure_channels(chunks, options.sample_ns, given, options.waveforms or [])
    if not measurement["fits"]:
        raise InputError(f"{files[0]}: has no hits with traces")
    settings = {"digitiser": options.model_dump(mode="json") | given}
    provenance = Provenance(settings, [str(path.resolve()) for path in files])
    _write(output, plot, provenance, measurement)
    _report(measurement["fits"], files[0])
