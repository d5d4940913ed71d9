"""Expected limits on WIMPs, what pulse shape gains, and the signals behind them.

`rows` are those of sensitivity.csv throughout.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from naipsd.plots.marks import draw_steps, draw_y_errors
from naipsd.plots.panels import Panels, explain_empty, set_titles
from naipsd.plots.style import (
    BLUE,
    ENERGY_LABEL,
    GREEN,
    GREY,
    GUIDE_LINE,
    SKY_BLUE,
    VERMILION,
    Style,
    legend_line,
    legend_patch,
    method_style,
)
from naipsd.plots.ticks import set_log_ticks
from naipsd.sensitivity.forecast import Row
from naipsd.sensitivity.inputs import Amplitudes
from naipsd.sensitivity.rates import IODINE, SODIUM
from naipsd.sensitivity.search import NO_METHOD, Search

_INTERACTION_TITLES = {"si": "SI", "sd_proton": "SD proton", "sd_neutron": "SD neutron"}
_GAIN_LABEL = "Limit without, over limit with"
_NO_COUNTS = "These WIMPs give no counts in the window"
_EXAMPLE_CROSS_SECTION_CM2 = 1e-41  # a choice; the signal spectra are proportional to it

_DASHED = (0, (4, 2))
_WITHOUT_PULSE_SHAPE: Style = {"label": "Without pulse shape", "color": "black"}
_IODINE_LIKE_SODIUM: Style = {"label": "Iodine like sodium", "color": BLUE}
_IODINE_LIKE_ELECTRONS: Style = {"label": "Iodine like electrons", "color": VERMILION, "linestyle": _DASHED}
_PUBLISHED_STYLES: list[Style] = [
    {"color": VERMILION, "marker": "o", "linestyle": ""},
    {"color": "black", "marker": "s", "linestyle": ""},
    {"color": GREEN, "marker": "^", "linestyle": ""},
]


class _Case(NamedTuple):
    """One way to set a limit."""

    analysis: str  # the value in the column of that name
    prefix: str  # of the names of its columns
    title: str


_RATE = _Case("rate", "", "Rate")
_FREE_BACKGROUND = _Case("rate", "free_background_", "Rate, free background")
_MODULATION = _Case("modulation", "", "Modulation")
_BRIGHTER_RATE = _Case("rate", "brighter_", "Rate")
_BRIGHTER_MODULATION = _Case("modulation", "brighter_", "Modulation")


def _where(rows: Sequence[Row], **values: str) -> list[Row]:
    """The rows that have these values in these columns."""
    chosen = list(rows)
    for column, value in values.items():
        chosen = [row for row in chosen if row[column] == value]
    return chosen


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    """A column with NaN for infinity, which leaves a gap in a line."""
    values = np.array([row[name] for row in rows])
    return np.where(np.isfinite(values), values, np.nan)


def _draw_line(
    axes: Axes, x: np.ndarray, y: np.ndarray, style: Style, error: np.ndarray | None = None
) -> None:
    """Draw a line with its error band. It has markers only if its points are too few to make a curve."""
    with_marker: Style = style | {"marker": "o" if len(x) < 4 else ""}
    axes.plot(x, y, **with_marker)
    if error is not None:
        lower_edge = y * np.exp(-error / y)  # y − error to first order, and always above zero
        axes.fill_between(x, lower_edge, y + error, color=style["color"], alpha=0.2, linewidth=0)


def _has_points(axes: Axes) -> bool:
    return any(np.isfinite(np.asarray(line.get_ydata(), float)).any() for line in axes.lines)


def _set_log_x(axes: Axes) -> None:
    """Make the x axis logarithmic. The ticks depend on the limits, so the data must be drawn first."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    set_log_ticks(axes.xaxis, decades_only=high > 20 * low, max_ticks=7)


def _set_log_log(axes: Axes) -> None:
    _set_log_x(axes)
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    set_log_ticks(axes.yaxis, decades_only=high > 20 * low, max_ticks=7)


def _set_gain_limits(axes: Axes) -> None:
    _, top = axes.get_ylim()
    axes.set_ylim(0.98, max(top, 1.1))


def _mass_panels(heading: str, ylabel: str, styles: Sequence[Style], row_count: int) -> Panels:
    """Rows of panels against the WIMP's mass, with a column for each interaction."""
    return Panels(
        heading,
        row_count * len(_INTERACTION_TITLES),
        xlabel="WIMP mass (GeV)",
        ylabel=ylabel,
        legend=[legend_line(**style | {"marker": ""}) for style in styles],
        max_columns=len(_INTERACTION_TITLES),
        height_in=2.2,
    )


def _draw_limits(axes: Axes, rows: Sequence[Row], method: str, prefix: str) -> None:
    """Draw the limits of one analysis and interaction, from the columns that start with `prefix`."""
    method_rows = _where(rows, method=method)
    mass_gev = _column(method_rows, "mass_gev")
    without_cm2 = _column(_where(rows, method=NO_METHOD), f"{prefix}limit_cm2")
    _draw_line(axes, mass_gev, without_cm2, _WITHOUT_PULSE_SHAPE)
    if not _has_points(axes):
        explain_empty(axes, _NO_COUNTS)
        return

    limit_cm2 = _column(method_rows, f"{prefix}limit_cm2")
    if method != NO_METHOD:
        _draw_line(axes, mass_gev, limit_cm2, _IODINE_LIKE_SODIUM, _column(method_rows, f"{prefix}error_cm2"))
        like_electrons = f"{prefix}iodine_blind_limit_cm2"
        if like_electrons in rows[0]:
            _draw_line(axes, mass_gev, _column(method_rows, like_electrons), _IODINE_LIKE_ELECTRONS)

    # Show two decades at least, but cut off the steep rise towards light WIMPs.
    best_cm2 = np.nanmin(limit_cm2)
    top_cm2 = max(3 * np.nanmax(without_cm2), 100 * best_cm2)
    top_cm2 = min(top_cm2, 3e3 * np.nanmin(without_cm2))
    axes.set_ylim(best_cm2 / 3, top_cm2)
    _set_log_log(axes)


def limits(rows: Sequence[Row], method: str, heading: str, *, brighter: bool = False) -> Figure:
    """The expected limits against mass, with and without `method`; if `brighter`, the projected ones."""
    cases = [_BRIGHTER_RATE, _BRIGHTER_MODULATION] if brighter else [_RATE, _FREE_BACKGROUND, _MODULATION]
    styles = [_WITHOUT_PULSE_SHAPE]
    if method != NO_METHOD:
        styles += [_IODINE_LIKE_SODIUM, _IODINE_LIKE_ELECTRONS]
    panels = _mass_panels(heading, "Cross section (cm²)", styles, len(cases))
    for axes, (case, interaction) in zip(panels.axes, product(cases, _INTERACTION_TITLES), strict=True):
        set_titles(axes, case.title, _INTERACTION_TITLES[interaction])
        _draw_limits(axes, _where(rows, analysis=case.analysis, interaction=interaction), method, case.prefix)
    return panels.figure


def gains(rows: Sequence[Row], methods: Sequence[str], quoted: str) -> Figure:
    """The factor by which each method lowers the limit. The `quoted` method has an error band."""
    quoted_title = method_style(quoted)["label"]
    like_electrons = _IODINE_LIKE_ELECTRONS | {"label": f"{quoted_title}, iodine like electrons"}
    styles = [*map(method_style, methods), like_electrons]
    cases = [_RATE, _MODULATION]
    panels = _mass_panels("Gain from pulse shape", _GAIN_LABEL, styles, len(cases))
    for axes, (case, interaction) in zip(panels.axes, product(cases, _INTERACTION_TITLES), strict=True):
        set_titles(axes, case.title, _INTERACTION_TITLES[interaction])
        panel_rows = _where(rows, analysis=case.analysis, interaction=interaction)
        quoted_rows = _where(panel_rows, method=quoted)
        mass_gev = _column(quoted_rows, "mass_gev")
        for method in methods:
            gain = _column(_where(panel_rows, method=method), "gain")
            error = _column(quoted_rows, "gain_error") if method == quoted else None
            _draw_line(axes, mass_gev, gain, method_style(method), error)
        _draw_line(axes, mass_gev, _column(quoted_rows, "iodine_blind_gain"), like_electrons)
        if _has_points(axes):
            _set_gain_limits(axes)
            _set_log_x(axes)
        else:
            explain_empty(axes, _NO_COUNTS)
    return panels.figure


def faking_shifts(rows: Sequence[Row], method: str) -> Figure:
    """How far the background's scores must move to give a false signal as large as the limit."""
    seasonal_label = "Modulation, if the shift follows the seasons"
    styles: dict[_Case, Style] = {
        _RATE: {"label": _RATE.title, "color": BLUE},
        _FREE_BACKGROUND: {"label": _FREE_BACKGROUND.title, "color": VERMILION, "linestyle": _DASHED},
        _MODULATION: {"label": seasonal_label, "color": GREEN, "linestyle": ":"},
    }
    heading = "The shift of the scores that fakes a signal as large as the limit"
    panels = _mass_panels(heading, "Shift (widths)", list(styles.values()), row_count=1)
    for axes, (interaction, title) in zip(panels.axes, _INTERACTION_TITLES.items(), strict=True):
        set_titles(axes, "", title)
        for case, style in styles.items():
            case_rows = _where(rows, analysis=case.analysis, interaction=interaction, method=method)
            shift = _column(case_rows, f"{case.prefix}faking_shift")
            _draw_line(axes, _column(case_rows, "mass_gev"), shift, style)
        if _has_points(axes):
            axes.set_ylim(1e-4, 1)
            _set_log_log(axes)
        else:
            explain_empty(axes, "Pulse shape does not enter these limits")
    return panels.figure


def gains_by_light_yield(rows: Sequence[Row]) -> Figure:
    """The gain against the crystal's light yield, from the rows of `Forecast.gains_by_light_yield`."""
    panels = Panels(
        f"Gain in a modulation search at {rows[0]['mass_gev']:g} GeV, if only the photoelectrons matter",
        len(_INTERACTION_TITLES),
        xlabel="Photoelectrons per keV",
        ylabel=_GAIN_LABEL,
        legend=[legend_line(**_IODINE_LIKE_SODIUM), legend_line(**_IODINE_LIKE_ELECTRONS)],
    )
    for axes, (interaction, title) in zip(panels.axes, _INTERACTION_TITLES.items(), strict=True):
        panel_rows = _where(rows, interaction=interaction)
        pe_per_kev = _column(panel_rows, "light_yield_pe_per_kev")
        for prefix, style in (("", _IODINE_LIKE_SODIUM), ("iodine_blind_", _IODINE_LIKE_ELECTRONS)):
            gain = _column(panel_rows, f"{prefix}gain")
            error = _column(panel_rows, f"{prefix}gain_error")
            _draw_line(axes, pe_per_kev, gain, style, error)
        set_titles(axes, "", title)
        axes.set_xlim(0, None)
        _set_gain_limits(axes)
    return panels.figure


def _spectra_dru(search: Search, wimp_index: int) -> dict[str, np.ndarray]:
    """One WIMP's mean rate on each nucleus, the size of its modulation, and the background."""
    to_dru = _EXAMPLE_CROSS_SECTION_CM2 / search.widths_kev
    sodium_mean, sodium_amplitude = to_dru * search.per_kg_day[SODIUM][:, wimp_index]
    iodine_mean, iodine_amplitude = to_dru * search.per_kg_day[IODINE][:, wimp_index]
    return {
        SODIUM: sodium_mean,
        IODINE: iodine_mean,
        "modulation": np.abs(sodium_amplitude + iodine_amplitude),
        "background": search.background_dru,
    }


def signal_spectra(search: Search, wimps: Sequence[tuple[float, str]]) -> Figure:
    """The spectra of the spin-independent WIMPs. `wimps` has the mass and interaction of each in `search`."""
    masses_gev = {
        index: mass_gev for index, (mass_gev, interaction) in enumerate(wimps) if interaction == "si"
    }
    styles: dict[str, Style] = {
        SODIUM: {"label": "Sodium", "color": BLUE},
        IODINE: {"label": "Iodine", "color": VERMILION, "linestyle": _DASHED},
        "modulation": {"label": "Size of the modulation", "color": GREEN, "linestyle": ":"},
        "background": {"label": "Background", "color": GREY},
    }
    panels = Panels(
        f"Spin-independent signals at {_EXAMPLE_CROSS_SECTION_CM2:g} cm², before the cuts",
        len(masses_gev),
        xlabel=ENERGY_LABEL,
        ylabel="Counts per kg, day and keV",
        legend=[legend_line(**style) for style in styles.values()],
        max_columns=3,
    )
    for axes, (wimp_index, mass_gev) in zip(panels.axes, masses_gev.items(), strict=True):
        spectra_dru = _spectra_dru(search, wimp_index)
        for name, spectrum_dru in spectra_dru.items():
            draw_steps(axes, search.edges_kev, spectrum_dru, **styles[name])
        set_titles(axes, f"{mass_gev:g} GeV")
        highest_dru = max(spectrum_dru.max() for spectrum_dru in spectra_dru.values())
        axes.set(xlim=(search.edges_kev[0], search.edges_kev[-1]), ylim=(1e-6, 3 * max(1, highest_dru)))
        _set_log_log(axes)
    return panels.figure


def _draw_expected_errors(axes: Axes, search: Search, method: str, bins_kev: np.ndarray, colour: str) -> None:
    """Shade plus and minus the error that the search expects on the amplitude in each bin."""
    error_dru = np.array([search.amplitude_error_dru(method, (low, high)) for low, high in bins_kev])
    low_kev, high_kev = bins_kev.T
    axes.bar(low_kev, 2 * error_dru, width=high_kev - low_kev, bottom=-error_dru, align="edge", color=colour)


def _draw_published(axes: Axes, experiment: Amplitudes, place_in_bin: float, style: Style) -> None:
    """Draw an experiment's amplitudes, each at the fraction `place_in_bin` of its bin's width."""
    low_kev, high_kev = experiment.bins_kev.T
    energy_kev = low_kev + place_in_bin * (high_kev - low_kev)
    below_dru, above_dru = experiment.errors
    draw_y_errors(
        axes, energy_kev, experiment.values - below_dru, experiment.values + above_dru, style["color"]
    )
    axes.plot(energy_kev, experiment.values, markersize=3, **style)


def amplitudes(published: Sequence[Amplitudes], search: Search, method: str) -> Figure | str:
    """Published modulation amplitudes over this search's expected errors, or why there is no figure."""
    if not published:
        return "Set sensitivity.amplitudes to a table of published amplitudes to draw this."
    bands = {NO_METHOD: {"label": "Expected error without pulse shape", "color": "#c4c4c4"}}
    if method != NO_METHOD:
        bands[method] = {"label": "With it", "color": SKY_BLUE}
    point_styles = []
    for experiment, style in zip(published, _PUBLISHED_STYLES, strict=False):
        point_styles.append(style | {"label": experiment.title})
    band_legend = [legend_patch(**band) for band in bands.values()]
    point_legend = [legend_line(**style) for style in point_styles]
    panels = Panels(
        "Annual modulation",
        xlabel=ENERGY_LABEL,
        ylabel="Amplitude (per kg, day and keV)",
        legend=[*band_legend, *point_legend],
        height_in=3.2,
    )
    (axes,) = panels.axes
    bins_kev = np.unique(np.concatenate([experiment.bins_kev for experiment in published]), axis=0)
    for band_method, band in bands.items():
        _draw_expected_errors(axes, search, band_method, bins_kev, band["color"])
    for index, (experiment, style) in enumerate(zip(published, point_styles, strict=True)):
        _draw_published(axes, experiment, (index + 1) / (len(published) + 1), style)
    axes.axhline(0, **GUIDE_LINE)
    axes.set_xlim(0, None)
    return panels.figure
