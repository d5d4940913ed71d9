"""Numbers and names as they are written in figures and tables."""

import math
from collections.abc import Sequence

from naipsd.settings.methods import METHODS

MISSING = "–"


def number(value: float | None, form: str = ".3g") -> str:
    """A value in the format `form`, with a true minus sign. A dash stands for None, NaN and infinity."""
    if value is None or not math.isfinite(value):
        return MISSING
    text = format(value, form)
    if value < 0:
        return text.replace("-", "−", 1)
    return text


def _decimals_for_two_digits(value: float) -> int:
    """How many decimal places show two significant digits of a positive value."""
    return max(0, 1 - math.floor(math.log10(value)))


def with_error(value: float | None, error: float | None) -> str:
    """The error to two significant digits, and the value to the same decimal place."""
    if not error or not math.isfinite(error):
        return number(value, ".4g")
    form = f".{_decimals_for_two_digits(error)}f"
    return f"{number(value, form)} ± {number(error, form)}"


def auc_text(auc: float, error: float, sign: str = "") -> str:
    """An AUC and its error to three decimal places, so that a column lines up, or to four for a tiny error.

    With `sign="+"` a positive value has its sign too.
    """
    if not math.isfinite(auc):
        return MISSING
    decimals = 4 if error < 0.00095 else 3  # a larger error rounds to 0.0010 or more
    return f"{number(auc, f'{sign}.{decimals}f')} ± {number(error, f'.{decimals}f')}"


def percent(fraction: float, like: float | None = None) -> str:
    """A fraction in percent, to one decimal place, or to two significant digits below 1%.

    With `like`, it has as many decimal places as that other fraction would.
    """
    reference_percent = 100 * (fraction if like is None else like)
    decimals = _decimals_for_two_digits(reference_percent) if 0 < reference_percent < 1 else 1
    return number(100 * fraction, f".{decimals}f")


def bin_title(low_kev: float, high_kev: float) -> str:
    return f"{low_kev:.10g}–{high_kev:.10g} keV"


def method_label(method: str, same_as: Sequence[str]) -> str:
    """A method's name for a legend, which also says where it is left out for repeating another.

    `same_as` has, for each bin, the method that gives the same scores there, or an empty text.
    """
    title = METHODS[method].title
    others = " or ".join(METHODS[name].title for name in METHODS if name in same_as)
    if not others:
        return title
    if all(same_as):
        return f"{title}: same as {others}"
    return f"{title}, if not same as {others}"
