"""AUC against the number of photoelectrons, and what that suggests for a brighter crystal."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from naipsd.plots.panels import Panels, error_bars, title
from naipsd.plots.style import ENERGY, GREY, as_points, key, method_look
from naipsd.settings.methods import METHODS

Rows = list[dict[str, str]]


def _draw(
    axes: Axes, rows: Rows, origins: tuple[str, str], edges: tuple[str, str], methods: list[str]
) -> None:
    """The first origin as points, and the second as a line with its band."""
    for method in methods:
        look = method_look(method)
        for origin in origins:
            own = [row for row in rows if (row["method"], row["origin"]) == (method, origin)]
            low, high, auc, error = np.array(
                [[float(row[name]) for row in own] for name in (*edges, "auc", "total_error")]
            )
            middle = (low + high) / 2
            if origin == origins[0]:
                error_bars(axes, middle, auc - error, auc + error, look["color"])
                axes.plot(middle, auc, markersize=4, **as_points(look))
            else:
                axes.plot(middle, auc, color=look["color"], linewidth=0.8)
                axes.fill_between(
                    middle, auc - error, auc + error, color=look["color"], alpha=0.15, linewidth=0
                )
    axes.axhline(0.5, color=GREY, linewidth=0.6, linestyle=":")
    axes.set(ylim=(min(0.45, axes.get_ylim()[0]), 1.01), xlim=(0, None), ylabel="AUC, held out")


def projection(rows: Rows) -> Figure:
    """From the rows of brighter.csv. Methods built on others would hide them, and are left out."""
    methods = list(dict.fromkeys(row["method"] for row in rows if not METHODS[row["method"]].needs))
    light = {row["origin"]: float(row["light_yield_pe_per_kev"]) for row in rows}
    legend = [key(**as_points(method_look(method))) for method in methods]
    legend.append(key(label="Lines: a simulated crystal of that light yield", color=GREY))
    panels = Panels(
        "A brighter crystal, if only the number of photoelectrons matters", 2, legend=legend, height=3.3
    )
    by_count, by_energy = panels.axes
    _draw(by_count, rows, ("analysed", "simulated_alike"), ("pe_low", "pe_high"), methods)
    by_count.set_xlabel("Photoelectrons")
    title(by_count, f"(a) As analysed, at {light['analysed']:.2g} per keV")
    _draw(by_energy, rows, ("projected", "simulated_brighter"), ("e_low_kev", "e_high_kev"), methods)
    by_energy.set_xlabel(ENERGY)
    title(by_energy, f"(b) Projected to {light['projected']:g} per keV")
    return panels.figure
