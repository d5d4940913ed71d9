"""Expected limits, what pulse shape gains, and the signals behind them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from naipsd.plots.panels import Panels, error_bars, explain, steps, title
from naipsd.plots.plain_axes import short
from naipsd.plots.style import CLASSES, ENERGY, FIT, GREY, key, method_look, swatch
from naipsd.sensitivity.forecast import Row
from naipsd.sensitivity.inputs import Amplitudes
from naipsd.sensitivity.rates import IODINE, SODIUM
from naipsd.sensitivity.search import NO_METHOD, Search

_SHORT_TITLES = {"si": "SI", "sd_proton": "SD proton", "sd_neutron": "SD neutron"}
_MASS = "WIMP mass (GeV)"
_UNSEEN = "These WIMPs give no counts in the window"
_BLUE, _RED = CLASSES[1]["color"], CLASSES[0]["color"]
_PLAIN: dict[str, Any] = {"label": "Without pulse shape", "color": "black"}
_ALIKE: dict[str, Any] = {"label": "Iodine like sodium", "color": _BLUE}
_BLIND: dict[str, Any] = {"label": "Iodine like electrons", "color": _RED, "linestyle": (0, (4, 2))}
# Each is an analysis, the start of its columns' names, and its title.
_RATE, _MODULATION = ("rate", "", "Rate"), ("modulation", "", "Modulation")
_FREE = ("rate", "free_background_", "Rate, free background")


def _logarithmic(axes: Axes, name: str) -> None:
    """Call once the data are drawn."""
    axes.set(**{f"{name}scale": "log"})
    axis = getattr(axes, f"{name}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 20 * low else (1, 2, 5), numticks=7))
    axis.set_major_formatter(short)
    axis.set_minor_locator(NullLocator())


def _is_empty(axes: Axes, reason: str) -> bool:
    """If so, it gives the reason."""
    empty = not any(np.isfinite(np.asarray(line.get_ydata(), float)).any() for line in axes.lines)
    if empty:
        explain(axes, reason)
    return empty


def _column(rows: Sequence[Row], name: str, **wanted: str) -> np.ndarray:
    values = np.array([row[name] for row in rows if all(row[key] == value for key, value in wanted.items())])
    return np.where(np.isfinite(values), values, np.nan)


def _line(
    axes: Axes, x: np.ndarray, y: np.ndarray, look: dict[str, Any], error: np.ndarray | None = None
) -> None:
    axes.plot(x, y, **look)[0].set_marker("o" if len(x) < 4 else "")
    if error is not None:
        axes.fill_between(x, y * np.exp(-error / y), y + error, color=look["color"], alpha=0.2, linewidth=0)


def _grid(
    heading: str, y_label: str, looks: Sequence[dict[str, Any]], cases: Sequence[tuple[str, str, str]]
) -> tuple[Figure, list[tuple[Axes, dict[str, str], str]]]:
    """A row of panels for each case, and a column for each interaction."""
    legend = [key(**look | {"marker": ""}) for look in looks]
    panels = Panels(
        heading, 3 * len(cases), labels=(_MASS, y_label), legend=legend, most_columns=3, height=2.2
    )
    places = [(case, interaction) for case in cases for interaction in _SHORT_TITLES]
    cells: list[tuple[Axes, dict[str, str], str]] = []
    for axes, ((analysis, prefix, name), interaction) in zip(panels.axes, places, strict=True):
        title(axes, name, _SHORT_TITLES[interaction])
        cells.append((axes, {"analysis": analysis, "interaction": interaction}, prefix))
    return panels.figure, cells


def limits(rows: Sequence[Row], method: str, heading: str, *, brighter: bool = False) -> Figure:
    cases = [_RATE, _FREE, _MODULATION]
    if brighter:
        cases = [(analysis, "brighter_", name) for analysis, _, name in (_RATE, _MODULATION)]
    looks = [_PLAIN] if method == NO_METHOD else [_PLAIN, _ALIKE, _BLIND]
    figure, cells = _grid(heading, "Cross section (cm²)", looks, cases)
    for axes, wanted, prefix in cells:
        mass = _column(rows, "mass_gev", method=method, **wanted)
        plain = _column(rows, f"{prefix}limit_cm2", method=NO_METHOD, **wanted)
        _line(axes, mass, plain, _PLAIN)
        if _is_empty(axes, _UNSEEN):
            continue
        limit, error = (
            _column(rows, prefix + name, method=method, **wanted) for name in ("limit_cm2", "error_cm2")
        )
        if method != NO_METHOD:
            _line(axes, mass, limit, _ALIKE, error)
            if f"{prefix}iodine_blind_limit_cm2" in rows[0]:
                _line(
                    axes,
                    mass,
                    _column(rows, f"{prefix}iodine_blind_limit_cm2", method=method, **wanted),
                    _BLIND,
                )
        least = np.nanmin(limit)
        axes.set_ylim(least / 3, min(max(3 * np.nanmax(plain), 100 * least), 3e3 * np.nanmin(plain)))
        _logarithmic(axes, "x")
        _logarithmic(axes, "y")
    return figure


def gains(rows: Sequence[Row], methods: Sequence[str], quoted: str) -> Figure:
    blind = _BLIND | {"label": f"{method_look(quoted)['label']}, iodine like electrons"}
    looks = [*map(method_look, methods), blind]
    figure, cells = _grid(
        "Gain from pulse shape", "Limit without, over limit with", looks, [_RATE, _MODULATION]
    )
    for axes, wanted, _ in cells:
        mass = _column(rows, "mass_gev", method=quoted, **wanted)
        for method in methods:
            error = _column(rows, "gain_error", method=method, **wanted) if method == quoted else None
            _line(axes, mass, _column(rows, "gain", method=method, **wanted), method_look(method), error)
        _line(axes, mass, _column(rows, "iodine_blind_gain", method=quoted, **wanted), blind)
        if not _is_empty(axes, _UNSEEN):
            axes.set_ylim(0.98, max(axes.get_ylim()[1], 1.1))
            _logarithmic(axes, "x")
    return figure


def faking_shifts(rows: Sequence[Row], method: str) -> Figure:
    cases = [
        (*_RATE[:2], {"label": "Rate", "color": _BLUE}),
        (*_FREE[:2], {"label": "Rate, free background", "color": _RED, "linestyle": (0, (4, 2))}),
        (
            *_MODULATION[:2],
            {"label": "Modulation, if the shift follows the seasons", "color": FIT, "linestyle": ":"},
        ),
    ]
    heading = "The shift of the scores that fakes a signal as large as the limit"
    figure, cells = _grid(heading, "Shift (widths)", [look for *_, look in cases], [("", "", "")])
    for axes, wanted, _ in cells:
        for analysis, prefix, look in cases:
            own = wanted | {"analysis": analysis, "method": method}
            _line(axes, _column(rows, "mass_gev", **own), _column(rows, f"{prefix}faking_shift", **own), look)
        if _is_empty(axes, "Pulse shape does not enter these limits"):
            continue
        axes.set_ylim(1e-4, 1)
        _logarithmic(axes, "x")
        _logarithmic(axes, "y")
    return figure


def gains_by_light_yield(rows: Sequence[Row]) -> Figure:
    heading = f"Gain in a modulation search at {rows[0]['mass_gev']:g} GeV, if only the photoelectrons matter"
    labels = "Photoelectrons per keV", "Limit without, over limit with"
    panels = Panels(heading, 3, labels=labels, legend=[key(**_ALIKE), key(**_BLIND)], most_columns=3)
    for axes, (interaction, name) in zip(panels.axes, _SHORT_TITLES.items(), strict=True):
        light = _column(rows, "light_yield_pe_per_kev", interaction=interaction)
        for prefix, look in (("", _ALIKE), ("iodine_blind_", _BLIND)):
            gain, error = (
                _column(rows, prefix + name, interaction=interaction) for name in ("gain", "gain_error")
            )
            _line(axes, light, gain, look, error)
        title(axes, "", name)
        axes.set(xlim=(0, None), ylim=(0.98, max(axes.get_ylim()[1], 1.1)))
    return panels.figure


def signal_spectra(search: Search, kinds: Sequence[tuple[float, str]]) -> Figure:
    """`search` is of these kinds of WIMP. The spin-independent ones are drawn."""
    cross_section_cm2, places = 1e-41, [place for place, kind in enumerate(kinds) if kind[1] == "si"]
    looks: dict[str, dict[str, Any]] = {
        SODIUM: {"label": "Sodium", "color": _BLUE},
        IODINE: {"label": "Iodine", "color": _RED, "linestyle": (0, (4, 2))},
        "modulation": {"label": "Size of the modulation", "color": FIT, "linestyle": ":"},
        "background": {"label": "Background", "color": GREY},
    }
    heading = f"Spin-independent signals at {cross_section_cm2:g} cm², before the cuts"
    labels = ENERGY, "Counts per kg, day and keV"
    legend = [key(**look) for look in looks.values()]
    panels = Panels(heading, len(places), labels=labels, legend=legend, most_columns=3)
    for axes, place in zip(panels.axes, places, strict=True):
        dru = {
            name: cross_section_cm2 * each[:, place] / search.widths_kev
            for name, each in search.per_kg_day.items()
        }
        curves = {name: each[0] for name, each in dru.items()}
        curves |= {"modulation": np.abs(dru[SODIUM][1] + dru[IODINE][1]), "background": search.background_dru}
        for name, values in curves.items():
            steps(axes, search.edges_kev, values, **looks[name])
        title(axes, f"{kinds[place][0]:g} GeV")
        axes.set(xlim=search.edges_kev[[0, -1]], ylim=(1e-6, 3 * max(1, *map(np.max, curves.values()))))
        _logarithmic(axes, "x")
        _logarithmic(axes, "y")
    return panels.figure


def amplitudes(published: Sequence[Amplitudes], search: Search, method: str) -> Figure | str:
    if not published:
        return "Set sensitivity.amplitudes to a table of published amplitudes to draw this."
    bins_kev = np.unique(np.concatenate([each.bins_kev for each in published]), axis=0)
    bands = {NO_METHOD: {"label": "Expected error without pulse shape", "color": "#c4c4c4"}}
    if method != NO_METHOD:
        bands[method] = {"label": "With it", "color": "#56B4E9"}
    points: list[dict[str, Any]] = [
        {"label": each.title, "color": colour, "marker": marker, "linestyle": ""}
        for each, colour, marker in zip(published, (_RED, "black", FIT), "os^", strict=False)
    ]
    legend = [*(swatch(**look) for look in bands.values()), *(key(**look) for look in points)]
    labels = ENERGY, "Amplitude (per kg, day and keV)"
    panels = Panels("Annual modulation", labels=labels, legend=legend, height=3.2)
    (axes,) = panels.axes
    for name, band in bands.items():
        error = np.array([search.amplitude_error_dru(name, (low, high)) for low, high in bins_kev])
        axes.bar(
            bins_kev[:, 0], 2 * error, np.diff(bins_kev)[:, 0], -error, align="edge", color=band["color"]
        )
    for place, (each, look) in enumerate(zip(published, points, strict=True)):
        share = (place + 1) / (len(published) + 1)
        energy_kev = each.bins_kev @ [1 - share, share]
        error_bars(
            axes, energy_kev, each.values - each.errors[0], each.values + each.errors[1], look["color"]
        )
        axes.plot(energy_kev, each.values, markersize=3, **look)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set_xlim(0, None)
    return panels.figure
