"""Sample waveforms, a panel for each channel."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from naipsd.core.errors import InputError
from naipsd.formats.inspection.survey import ChannelSurvey
from naipsd.storage.atomic import atomic_path

MAX_PANELS = 48
_TRACES_PER_PANEL = 6


class Panel(NamedTuple):
    """A channel that has traces."""

    survey: ChannelSurvey
    sample_ns: float


def _draw_panel(axes: Axes, title: str, panel: Panel) -> None:
    traces = panel.survey.traces
    stride = max(1, len(traces) // _TRACES_PER_PANEL)
    for trace in traces[::stride][:_TRACES_PER_PANEL]:
        axes.plot(np.arange(len(trace)) * panel.sample_ns, trace, linewidth=0.7)
    shape = panel.survey.shape(panel.sample_ns)
    if shape and shape.polarity and shape.triggered:
        label = f"pulses start at {shape.start_ns:g} ns"
        axes.axvline(shape.start_ns, color="0.3", linestyle=":", linewidth=1, label=label)
        axes.legend(loc="upper right" if shape.polarity == "positive" else "lower right", fontsize=8)
    axes.set_title(title, fontsize=9, parse_math=False)
    axes.set(xlabel=f"Time (ns, at {panel.sample_ns:g} ns per sample)", ylabel="Raw sample")


def plot_waveforms(path: Path, panels: dict[str, Panel]) -> None:
    """Draw the first `MAX_PANELS` of these panels, which are by title."""
    titles = list(panels)[:MAX_PANELS]
    max_columns = 2 if len(titles) <= 4 else 3
    columns = min(len(titles), max_columns)
    rows = math.ceil(len(titles) / columns)
    figure = Figure(figsize=(5 * columns, 3 * rows), layout="constrained")
    file_types = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in file_types:
        raise InputError(f"{path}: a plot's name must end in one of .{', .'.join(file_types)}")
    for position, title in enumerate(titles, start=1):
        _draw_panel(figure.add_subplot(rows, columns, position), title, panels[title])
    try:
        with atomic_path(path) as partial:
            figure.savefig(partial, dpi=110)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
