"""Numbers as they are written in figures and tables."""

import math
from collections.abc import Sequence

from naipsd.settings.methods import METHODS

MISSING = "–"


def number(value: float | None, form: str = ".3g") -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    return format(value, form).replace("-", "−", int(value < 0))


def with_error(value: float | None, error: float | None) -> str:
    """The error to two digits, and the value to the same place."""
    if not error or not math.isfinite(error):
        return number(value, ".4g")
    form = f".{max(0, 1 - math.floor(math.log10(error)))}f"
    return f"{number(value, form)} ± {number(error, form)}"


def auc_text(auc: float, error: float, sign: str = "") -> str:
    """To three places, so that a column lines up, unless the error would then read as zero."""
    if not math.isfinite(auc):
        return MISSING
    places = 4 if error < 0.00095 else 3
    return f"{number(auc, f'{sign}.{places}f')} ± {number(error, f'.{places}f')}"


def percent(share: float, like: float | None = None) -> str:
    """To a tenth of a percent, or to two digits of a smaller share; `like` lends its number of places."""
    size = 100 * (share if like is None else like)
    return number(100 * share, f".{1 - math.floor(math.log10(size)) if 0 < size < 1 else 1}f")


def bin_title(low_kev: float, high_kev: float) -> str:
    return f"{low_kev:.10g}–{high_kev:.10g} keV"


def method_label(method: str, twins: Sequence[str]) -> str:
    """For a legend. `twins` has, for each bin, the method that this one repeats there, or an empty text."""
    others = " or ".join(METHODS[name].title for name in METHODS if name in twins)
    if not others:
        return METHODS[method].title
    return f"{METHODS[method].title}{': same as' if all(twins) else ', if not same as'} {others}"
