"""An inspected run as text: a table of its channels, and settings to start from."""

import json
from collections import Counter
from collections.abc import Iterator

import numpy as np

from naipsd.formats.inspection.runs import HIT_FILE, Inspection
from naipsd.formats.inspection.survey import FLAGS, ChannelSurvey, PulseShape, likely_role

_HEADINGS = (
    *("board", "channel", "hits", "rate_hz", "samples", "adc_range", "baseline", "noise"),
    *("polarity", "height", "start_ns", "80%_ns", "looks like"),
)
_ADC_BITS = (12, 14, 16)


def _number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None or value != value else f"{float(f'{value:.{digits}g}'):.10g}"


def _span(bounds: tuple[float, float] | None) -> str:
    return "-" if bounds is None else "..".join(dict.fromkeys(_number(bound, 7) for bound in bounds))


def _row(channel: ChannelSurvey, shape: PulseShape | None, has_times: bool) -> list[str]:
    counts = [str(channel.hits), _number(channel.rate_hz if has_times else None, 4)]
    ranges = [_span(channel.ranges["lengths"]), _span(channel.ranges.get("samples"))]
    pulse = ["-"] * 6
    if shape:
        pulse = [_number(shape.baseline_adc, 5), _number(shape.noise_adc, 2), shape.polarity or "-"]
        pulse += [_number(shape.height_adc, 3), _number(shape.start_ns), _number(shape.duration_ns)]
    return [*counts, *ranges, *pulse, likely_role(shape)]


def _table(rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *numbers, words in rows:
        yield "  ".join([*(cell.rjust(width) for cell, width in zip(numbers, widths, strict=False)), words])


def _trees(run: Inspection) -> Iterator[str]:
    for tree in run.trees:
        yield f"tree {tree.name}: {tree.entries} entries"
        for title, branches in (("--waveform", tree.waveforms), ("--timestamp", tree.numbers)):
            unfit = run.passed_over if tree.name == run.options.tree else {}
            listed = ", ".join(f"{name} ({kind})" for name, kind in branches.items() if name not in unfit)
            yield f"  candidates for {title}: {listed or 'none'}"
    for why in dict.fromkeys(run.passed_over.values()):
        yield f"not used, {why}: " + ", ".join(name for name, own in run.passed_over.items() if own == why)
    if run.trees and not run.options.waveforms:
        yield "no branch looks like digitiser traces; name any that are with --waveform"
    if run.format == "root" and run.options.waveforms:
        numbered = (f"{number} = {name}" for number, name in enumerate(run.options.waveforms))
        yield f"channels: {', '.join(numbered)}"


def _flags(run: Inspection) -> Iterator[str]:
    for flag in FLAGS:
        shares = [
            f"{board}/{number} {100 * channel.flags[flag] / channel.hits:.3g}%"
            for (board, number), channel in sorted(run.channels.items())
            if channel.flags[flag]
        ]
        if shares:
            yield f"flagged {flag} (board/channel): {', '.join(shares)}"


def _yaml(value: object) -> str:
    """YAML 1.1 takes a number such as 1e-06 for text."""
    return np.format_float_positional(value, trim="-") if isinstance(value, float) else json.dumps(value)


def _settings(run: Inspection, shapes: list[PulseShape]) -> Iterator[str]:
    given = run.options.model_dump(exclude_defaults=True, exclude={"format", "sample_ns"})
    yield "digitiser:"
    yield f"  format: {run.format}"
    unrecorded = "  # not in the files; check it, see --sample-ns" * (run.format != "wavedump2")
    yield f"  sample_ns: {run.options.sample_ns:g}{unrecorded}"
    yield from (f"  {key}: {_yaml(value)}" for key, value in given.items())
    if run.has_times and run.format in ("root", "wavedump", "wavedump2") and not run.options.tick_ns:
        yield "  # The unit of the times is not in the files; if the duration above is wrong, set tick_ns."
    highest = [channel.ranges["samples"][1] for channel in run.channels.values() if channel.traces]
    if bits := [bits for bits in _ADC_BITS if highest and max(highest) < 1 << bits]:
        if str(run.format).startswith("v1730"):
            yield "  adc_bits: 14"
        else:
            yield f"  adc_bits: {bits[0]}  # the least usual one that holds the samples; check it"
    if pulses := [shape for shape in shapes if shape.polarity]:
        pulses = [shape for shape in pulses if shape.triggered] or pulses
        polarities = Counter(shape.polarity for shape in pulses)
        starts_ns = [shape.start_ns for shape in pulses]
        differ = "  # channels differ; set it for each"
        quiet_ns = min(shape.quiet_ns for shape in pulses) - 2 * run.options.sample_ns  # before the rise
        pretrigger_ns = max(quiet_ns, 2 * run.options.sample_ns)
        yield f"  pretrigger_ns: {pretrigger_ns:g}" + differ * (max(starts_ns) > 1.25 * min(starts_ns))
        yield f"  polarity: {polarities.most_common(1)[0][0]}" + differ * (len(polarities) > 1)


def describe(run: Inspection) -> str:
    names = [str(run.paths[0]), *(path.name for path in run.paths[1:])]
    files = ", ".join(names) if len(names) <= 4 else f"{names[0]} to {names[-1]} ({len(names)} files)"
    summary = f"format {run.format}, {run.hits} hits" + " (stopped at --max-hits)" * run.stopped_early
    if run.channels and run.has_times:
        times_ns = [
            time_ns for channel in run.channels.values() for time_ns in channel.ranges["timestamp_ns"]
        ]
        summary += f" in {(max(times_ns) - min(times_ns)) / 1e9:.6g} s"
    shapes = {key: channel.shape(run.options.sample_ns) for key, channel in sorted(run.channels.items())}
    rows = [[*map(str, key), *_row(run.channels[key], shape, run.has_times)] for key, shape in shapes.items()]
    lines = [summary, *_trees(run), *(_table([list(_HEADINGS), *rows]) if rows else []), *_flags(run)]
    if markers := sum(source.markers for source in run.sources):
        lines.append(f"fake events, left out: {markers}")
    lines += [f"warning: {note}" for note in run.notes]
    if run.fault:
        lines.append("damage: reading stopped early; see the error below")
    elif not run.stopped_early and not any("lost" in note for note in run.notes):
        lines.append("damage: none found")
    if rows and run.format != HIT_FILE:
        lines += _settings(run, [shape for shape in shapes.values() if shape])
    return "\n  ".join([files, *lines])
