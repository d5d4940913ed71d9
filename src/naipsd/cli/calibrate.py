"""`naipsd calibrate`: the energy scale from spectra."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from naipsd.core.errors import InputError
from naipsd.core.textfiles import read_text

if TYPE_CHECKING:
    from naipsd.settings.calibration import Calibration


def _expand_home(spec: str) -> str:
    """Expand a leading tilde, which a shell leaves alone after an equals sign."""
    if spec.startswith("~/"):
        return str(Path.home()) + spec.removeprefix("~")
    return spec


def _positive_number(text: str, option: str, form: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f"{option}: '{text}' is not a positive number; write {option} {form}")
    return value


def _live_times_s(given: list[str], specs: list[str]) -> dict[str, float]:
    times_s = {}
    for argument in given:
        spec, _, seconds = argument.rpartition("=")
        if _expand_home(spec) not in specs:
            raise InputError(
                f"--live-time {argument}: write FILE=SECONDS, with a file as it is among the spectra"
            )
        times_s[_expand_home(spec)] = _positive_number(seconds, "--live-time", "FILE=SECONDS")
    return times_s


def _settings(rough_peak: str | None, **given: Any) -> "Calibration":
    from pydantic import ValidationError

    from naipsd.settings.calibration import Calibration
    from naipsd.settings.problems import explain
    from naipsd.settings.reading import flag_of

    if rough_peak is not None:
        energy_kev, _, position = rough_peak.partition("=")
        given["rough_peak"] = {
            "energy_kev": _positive_number(energy_kev, "--rough-peak", "KEV=POSITION"),
            "position": _positive_number(position, "--rough-peak", "KEV=POSITION"),
        }
    try:
        return Calibration(**given)
    except ValidationError as error:
        causes = []
        for key, cause in explain(Calibration, error):
            causes.append(f"{flag_of(key[0])}: {cause}" if key else cause)
        raise InputError("; ".join(causes)) from None


def _source_and_spec(argument: str) -> tuple[str, str]:
    from naipsd.settings.calibration import canonical_source

    source, _, spec = argument.partition("=")
    if not spec:
        raise InputError(f"'{argument}': write each spectrum as SOURCE=FILE, such as Cs-137=cs.Spe")
    try:
        return canonical_source(source), _expand_home(spec)
    except ValueError as error:
        raise InputError(f"'{argument}': {error}") from None


def _summary(scale: dict[str, Any]) -> str:
    lines = [f"{'source':<8}{'keV':>8}{'position':>12}{'error':>10}{'sigma':>10}{'chi2/ndf':>10}  file"]
    for peak in scale["peaks"]:
        lines.append(
            f"{peak['source']:<8}{peak['energy_kev']:>8.1f}{peak['position']:>12.5g}"
            f"{peak['position_error']:>10.2g}{peak['sigma']:>10.4g}{peak['chi2_ndf']:>10.2f}"
            f"  {peak['origin']}"
        )
    lines.append(f"\nscale: {scale['kev_per_unit']:.5g} +- {scale['kev_per_unit_error']:.2g} keV per unit")
    basis = "the peak there" if scale["anchor_measured"] else "the line through all peaks"
    lines.append(f"anchor: {scale['anchor_kev']:g} keV, by {basis}")
    if scale["intercept_error_kev"] is not None:
        lines.append(f"intercept: {scale['intercept_kev']:.1f} +- {scale['intercept_error_kev']:.1f} keV")
    return "\n".join(lines)


def _may_be_replaced(output: Path) -> bool:
    """Whether the file is empty or an earlier calibration."""
    try:
        return output.stat().st_size == 0 or json.loads(read_text(output))["kind"] == "calibration"
    except (InputError, ValueError, LookupError, TypeError):
        return False


def calibrate(
    spectra: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE=FILE...",
            help="Am-241, Ba-133, Cd-109, Co-57, Co-60, Cs-137, K-40, Na-22 or Pb-210; several, as "
            "Ba-133+Cs-137; or `background`, to be subtracted. "
            "FILE is .Spe, .Chn, .n42, .mca, columns of text, a ROOT "
            "histogram or a list without traces; FILE:NAME picks one of several in it.",
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The JSON file to write.")],
    non_proportionality: Annotated[
        bool, typer.Option(help="Correct each peak for NaI:Tl's light per keV.")
    ] = True,
    anchor_kev: Annotated[
        float, typer.Option(min=10, max=3000, help="A gamma ray of this energy reads its own energy.")
    ] = 662.0,
    rough_kev_per_unit: Annotated[
        float | None, typer.Option(help="The scale to about 25%, to settle which line is which.")
    ] = None,
    rough_peak: Annotated[
        str | None, typer.Option(metavar="KEV=POSITION", help="Where one line is, to settle the same.")
    ] = None,
    live_time: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE=SECONDS", help="For subtracting a background, if a file does not state it."
        ),
    ] = None,
) -> None:
    """Find the energy scale from source spectra. For source runs, use `naipsd run --until calibrate`."""
    from naipsd.calibration.energy_scale.scale import calibrate as fit_scale
    from naipsd.formats.spectra import read_spectrum
    from naipsd.storage.atomic import write_text
    from naipsd.storage.provenance import Provenance

    sources_and_specs = [_source_and_spec(argument) for argument in spectra]
    specs = [spec for _, spec in sources_and_specs]
    settings = _settings(
        rough_peak,
        non_proportionality=non_proportionality,
        anchor_kev=anchor_kev,
        rough_kev_per_unit=rough_kev_per_unit,
    )
    live_times_s = _live_times_s(live_time or [], specs)
    source_spectra = []
    for source, spec in sources_and_specs:
        spectrum = read_spectrum(spec, source)
        if spec in live_times_s:
            spectrum = replace(spectrum, live_time_s=live_times_s[spec])
        source_spectra.append(spectrum)

    if output.is_dir():
        raise InputError(f"{output}: is a folder; name the JSON file to write")
    if output.exists() and not _may_be_replaced(output):
        raise InputError(f"{output}: is not a calibration, and would be overwritten; name another output")
    scale = fit_scale(source_spectra, settings).to_dict()
    provenance = Provenance({"calibration": settings.model_dump()}, specs)
    record = provenance.record("calibration") | scale | {"light_yield_pe_per_kev": None}
    try:
        write_text(output, json.dumps(record, indent=1, allow_nan=False) + "\n")
    except OSError as error:
        raise InputError(f"{output}: cannot be written ({error.strerror})") from None
    typer.echo(f"{_summary(scale)}\nwritten to {output}")
