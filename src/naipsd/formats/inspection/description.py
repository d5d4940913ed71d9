"""An inspected run as text: a table of its channels, and settings to start from."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from naipsd.formats.inspection.runs import HIT_FILE, Inspection
from naipsd.formats.inspection.survey import FLAGS, ChannelSurvey, PulseShape, likely_role

_COUNT_HEADINGS = ["board", "channel", "hits", "rate_hz", "samples", "adc_range"]
_SHAPE_HEADINGS = ["baseline", "noise", "polarity", "height", "start_ns", "80%_ns"]
_HEADINGS = [*_COUNT_HEADINGS, *_SHAPE_HEADINGS, "looks like"]
_USUAL_ADC_BITS = (12, 14, 16)
_MAX_FILES_NAMED = 4
_RISE_MARGIN_SAMPLES = 2  # a pulse begins to rise a little before it is seen to
_DIFFERENT_STARTS_RATIO = 1.25
_CHANNELS_DIFFER = "  # channels differ; set it for each"


def _number(value: float | None, digits: int = 6) -> str:
    """Rounded to significant digits, but written without an exponent where it can be."""
    if value is None or math.isnan(value):
        return "-"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.10g}"


def _range(bounds: tuple[float, float] | None) -> str:
    if bounds is None:
        return "-"
    low = _number(bounds[0], 7)
    high = _number(bounds[1], 7)
    return low if low == high else f"{low}..{high}"


def _shape_cells(shape: PulseShape | None) -> list[str]:
    if shape is None:
        return ["-"] * len(_SHAPE_HEADINGS)
    return [
        _number(shape.baseline_adc, 5),
        _number(shape.noise_adc, 2),
        shape.polarity or "-",
        _number(shape.height_adc, 3),
        _number(shape.start_ns),
        _number(shape.duration_ns),
    ]


def _count_cells(survey: ChannelSurvey, has_times: bool) -> list[str]:
    return [
        str(survey.hits),
        _number(survey.rate_hz if has_times else None, 4),
        _range(survey.ranges["lengths"]),
        _range(survey.ranges.get("samples")),
    ]


def _table(run: Inspection, shapes: dict[tuple[int, int], PulseShape | None]) -> Iterator[str]:
    rows = [_HEADINGS]
    for (board, channel), shape in shapes.items():
        counts = _count_cells(run.channels[board, channel], run.has_times)
        rows.append([str(board), str(channel), *counts, *_shape_cells(shape), likely_role(shape)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *cells, role in rows:
        aligned = [cell.rjust(width) for cell, width in zip(cells, widths, strict=False)]
        yield "  ".join([*aligned, role])


def _trees(run: Inspection) -> Iterator[str]:
    for tree in run.trees:
        yield f"tree {tree.name}: {tree.entries} entries"
        rejected = run.rejected_branches if tree.name == run.options.tree else {}
        for flag, branches in (("--waveform", tree.waveforms), ("--timestamp", tree.numbers)):
            listed = [f"{name} ({kind})" for name, kind in branches.items() if name not in rejected]
            yield f"  candidates for {flag}: {', '.join(listed) or 'none'}"

    names_by_reason = defaultdict(list)
    for name, reason in run.rejected_branches.items():
        names_by_reason[reason].append(name)
    for reason, names in names_by_reason.items():
        yield f"not used, {reason}: {', '.join(names)}"

    if run.trees and not run.options.waveforms:
        yield "no branch looks like digitiser traces; name any that are with --waveform"
    if run.format == "root" and run.options.waveforms:
        numbered = [f"{channel} = {name}" for channel, name in enumerate(run.options.waveforms)]
        yield f"channels: {', '.join(numbered)}"


def _flags(run: Inspection) -> Iterator[str]:
    for flag in FLAGS:
        percentages = []
        for (board, channel), survey in sorted(run.channels.items()):
            if survey.flags[flag]:
                percentages.append(f"{board}/{channel} {100 * survey.flags[flag] / survey.hits:.3g}%")
        if percentages:
            yield f"flagged {flag} (board/channel): {', '.join(percentages)}"


def _damage(run: Inspection) -> Iterator[str]:
    markers = sum(source.markers for source in run.sources)
    if markers:
        yield f"fake events, left out: {markers}"
    for warning in run.warnings:
        yield f"warning: {warning}"
    if run.error:
        yield "damage: reading stopped early; see the error below"
    elif not run.stopped_early and not any("lost" in warning for warning in run.warnings):
        yield "damage: none found"


def _yaml(value: object) -> str:
    """A value as YAML 1.1 needs it, which would take a number such as 1e-06 for text."""
    if isinstance(value, float):
        return np.format_float_positional(value, trim="-")
    return json.dumps(value)


def _reading_settings(run: Inspection) -> Iterator[str]:
    yield f"format: {run.format}"
    comment = "" if run.format == "wavedump2" else "  # not in the files; check it, see --sample-ns"
    yield f"sample_ns: {run.options.sample_ns:g}{comment}"
    for key, value in run.options.model_dump(exclude_defaults=True, exclude={"format", "sample_ns"}).items():
        yield f"{key}: {_yaml(value)}"
    if run.has_times and run.format in ("root", "wavedump", "wavedump2") and not run.options.tick_ns:
        yield "# The unit of the times is not in the files; if the duration above is wrong, set tick_ns."


def _adc_setting(run: Inspection) -> Iterator[str]:
    highest_samples = [survey.ranges["samples"][1] for survey in run.channels.values() if survey.traces]
    if not highest_samples:
        return
    sufficient_bits = [bits for bits in _USUAL_ADC_BITS if max(highest_samples) < 2**bits]
    if not sufficient_bits:
        return
    if str(run.format).startswith("v1730"):
        yield "adc_bits: 14"
    else:
        yield f"adc_bits: {sufficient_bits[0]}  # the least usual one that holds the samples; check it"


def _pulse_settings(shapes: list[PulseShape], sample_ns: float) -> Iterator[str]:
    with_pulses = [shape for shape in shapes if shape.polarity]
    if not with_pulses:
        return
    triggered = [shape for shape in with_pulses if shape.triggered]
    shapes = triggered or with_pulses

    margin_ns = _RISE_MARGIN_SAMPLES * sample_ns
    quiet_ns = min(shape.quiet_ns for shape in shapes)
    pretrigger_ns = max(quiet_ns - margin_ns, margin_ns)
    starts_ns = [shape.start_ns for shape in shapes]
    comment = _CHANNELS_DIFFER if max(starts_ns) > _DIFFERENT_STARTS_RATIO * min(starts_ns) else ""
    yield f"pretrigger_ns: {pretrigger_ns:g}{comment}"

    polarities = Counter(shape.polarity for shape in shapes)
    commonest, _ = polarities.most_common(1)[0]
    comment = _CHANNELS_DIFFER if len(polarities) > 1 else ""
    yield f"polarity: {commonest}{comment}"


def _digitiser_section(run: Inspection, shapes: list[PulseShape]) -> list[str]:
    settings = [*_reading_settings(run), *_adc_setting(run), *_pulse_settings(shapes, run.options.sample_ns)]
    return ["digitiser:", *(f"  {setting}" for setting in settings)]


def _title(run: Inspection) -> str:
    names = [str(run.paths[0]), *(path.name for path in run.paths[1:])]
    if len(names) <= _MAX_FILES_NAMED:
        return ", ".join(names)
    return f"{names[0]} to {names[-1]} ({len(names)} files)"


def _summary(run: Inspection) -> str:
    summary = f"format {run.format}, {run.hits} hits"
    if run.stopped_early:
        summary += " (stopped at --max-hits)"
    if run.channels and run.has_times:
        first_ns = min(survey.ranges["timestamp_ns"][0] for survey in run.channels.values())
        last_ns = max(survey.ranges["timestamp_ns"][1] for survey in run.channels.values())
        summary += f" in {(last_ns - first_ns) / 1e9:.6g} s"
    return summary


def describe(run: Inspection) -> str:
    shapes = {key: survey.shape(run.options.sample_ns) for key, survey in sorted(run.channels.items())}
    lines = [_title(run), _summary(run), *_trees(run)]
    if run.channels:
        lines += _table(run, shapes)
    lines += _flags(run)
    lines += _damage(run)
    if run.channels and run.format != HIT_FILE:
        lines += _digitiser_section(run, [shape for shape in shapes.values() if shape])
    return "\n  ".join(lines)
