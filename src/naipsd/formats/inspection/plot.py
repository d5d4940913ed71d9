"""Sample waveforms, a panel for each channel."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from naipsd.core.errors import InputError
from naipsd.formats.inspection.survey import ChannelSurvey
from naipsd.storage.atomic import atomic_path

MAX_PANELS = 48
_TRACES = 6


def plot_waveforms(path: Path, channels: dict[str, tuple[ChannelSurvey, float]]) -> None:
    """`channels` are by title, each with its sampling period, and all have traces."""
    shown = list(channels.items())[:MAX_PANELS]
    columns = min(len(shown), 2 if len(shown) <= 4 else 3)
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(5 * columns, 3 * rows), layout="constrained")
    kinds = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds:
        raise InputError(f"{path}: a plot's name must end in one of .{', .'.join(kinds)}")
    for panel, (title, (channel, sample_ns)) in enumerate(shown, start=1):
        axes = figure.add_subplot(rows, columns, panel)
        for trace in channel.traces[:: max(1, len(channel.traces) // _TRACES)][:_TRACES]:
            axes.plot(np.arange(len(trace)) * sample_ns, trace, linewidth=0.7)
        shape = channel.shape(sample_ns)
        if shape and shape.polarity and shape.triggered:
            label = f"pulses start at {shape.start_ns:g} ns"
            axes.axvline(shape.start_ns, color="0.3", linestyle=":", linewidth=1, label=label)
            axes.legend(loc="upper right" if shape.polarity == "positive" else "lower right", fontsize=8)
        axes.set_title(title, fontsize=9, parse_math=False)
        axes.set(xlabel=f"Time (ns, at {sample_ns:g} ns per sample)", ylabel="Raw sample")
    try:
        with atomic_path(path) as partial:
            figure.savefig(partial, dpi=110)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
