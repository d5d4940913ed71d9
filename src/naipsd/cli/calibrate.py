"""`naipsd calibrate`: the energy scale from spectra."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from naipsd.core.errors import InputError
from naipsd.core.textfiles import read_text


def _source_and_spec(argument: str) -> tuple[str, str]:
    from naipsd.settings.calibration import canonical_source

    source, _, spec = argument.partition("=")
    if not spec:
        raise InputError(f"'{argument}': write each spectrum as SOURCE=FILE, such as Cs-137=cs.Spe")
    try:
        # A shell leaves the tilde alone after the equals sign.
        return canonical_source(source), str(Path.home()) + spec[1:] if spec.startswith("~/") else spec
    except ValueError as error:
        raise InputError(f"'{argument}': {error}") from None


def _summary(scale: dict[str, Any]) -> str:
    lines = [f"{'source':<8}{'keV':>8}{'position':>12}{'error':>10}{'sigma':>10}{'chi2/ndf':>10}  file"]
    lines += [
        f"{peak['source']:<8}{peak['energy_kev']:>8.1f}{peak['position']:>12.5g}{peak['position_error']:>10.2g}"
        f"{peak['sigma']:>10.4g}{peak['chi2_ndf']:>10.2f}  {peak['origin']}"
        for peak in scale["peaks"]
    ]
    lines.append(f"\nscale: {scale['kev_per_unit']:.5g} +- {scale['kev_per_unit_error']:.2g} keV per unit")
    basis = "the peak there" if scale["anchor_measured"] else "the line through all peaks"
    lines.append(f"anchor: {scale['anchor_kev']:g} keV, by {basis}")
    if scale["intercept_error_kev"] is not None:
        lines.append(f"intercept: {scale['intercept_kev']:.1f} +- {scale['intercept_error_kev']:.1f} keV")
    return "\n".join(lines)


def _may_be_replaced(output: Path) -> bool:
    """Only if it is empty, or an earlier result."""
    try:
        return output.stat().st_size == 0 or json.loads(read_text(output))["kind"] == "calibration"
    except (InputError, ValueError, LookupError, TypeError):
        return False


def calibrate(
    spectra: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE=FILE...",
            help="Am-241, Ba-133 or Cs-137, and its .Spe file, two-column text or FILE.root:HISTOGRAM.",
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The JSON file to write.")],
    non_proportionality: Annotated[
        bool, typer.Option(help="Correct each peak for NaI:Tl's light per keV.")
    ] = True,
    anchor_kev: Annotated[
        float, typer.Option(min=10, max=3000, help="A gamma ray of this energy reads its own energy.")
    ] = 662.0,
) -> None:
    """Find the energy scale from source spectra. For source runs, use `naipsd run --until calibrate`."""
    from naipsd.calibration.scale import calibrate as fit_scale
    from naipsd.formats.spectra import read_spectrum
    from naipsd.settings.calibration import Calibration
    from naipsd.storage.atomic import write_text
    from naipsd.storage.provenance import Provenance

    named = [_source_and_spec(argument) for argument in spectra]
    read = [read_spectrum(spec, source) for source, spec in named]
    if output.is_dir():
        raise InputError(f"{output}: is a folder; name the JSON file to write")
    if output.exists() and not _may_be_replaced(output):
        raise InputError(f"{output}: is not a calibration, and would be overwritten; name another output")
    settings = Calibration(non_proportionality=non_proportionality, anchor_kev=anchor_kev)
    scale = fit_scale(read, settings).to_dict()
    provenance = Provenance({"calibration": settings.model_dump()}, [spec for _, spec in named])
    record = provenance.record("calibration") | scale | {"light_yield_pe_per_kev": None}
    try:
        write_text(output, json.dumps(record, indent=1, allow_nan=False) + "\n")
    except OSError as error:
        raise InputError(f"{output}: cannot be written ({error.strerror})") from None
    typer.echo(f"{_summary(scale)}\nwritten to {output}")
