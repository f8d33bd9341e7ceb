"""Numbers and names as short pieces of text."""

from collections.abc import Callable, Iterable

import numpy as np

from misslogit.arrays import Array

Label = Callable[[object], str]  # from a name in the data to its name in print


def number(value: float, decimals: int = 4) -> str:
    """Fixed decimals, or three significant digits where those would hide the value."""
    if np.isnan(value):
        return "nan"
    if value != 0 and not min(10.0 ** (1 - decimals), 0.1) <= abs(value) < 1e5:
        return f"{value:.2e}" if np.isfinite(value) else str(value)
    return f"{value:.{decimals}f}"


def shorten(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 3].rstrip(", ") + "..."


def listing(items: Iterable[object], limit: int = 10) -> str:
    """Join names for a message, cutting a long list short."""
    names = [str(item) for item in items]
    if len(names) <= limit:
        return ", ".join(names)
    return f"{', '.join(names[:limit])} and {len(names) - limit} more"


def value_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))  # a code such as 20230101 needs all its digits
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def p_value(p: float) -> str:
    """Three decimals, but never 0.000, nor 0.050 beside an interval that excludes the null."""
    if 0.0495 <= p < 0.05:
        return f"{np.floor(p * 1e4) / 1e4:.4f}"
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def with_interval(value: float, lower: float, upper: float) -> str:
    """As in "1.24 (1.02 to 1.50)", with more decimals where two would hide the interval."""
    if np.isnan(value):
        return "not estimable"
    if upper >= 1e5 or 0 < lower < 1e-4:
        return f"{value:.3g} ({lower:.3g} to {upper:.3g})"
    for decimals in range(2, 11):
        shown = [f"{each:.{decimals}f}" for each in (value, lower, upper)]
        # An end that rounds to 1 would hide on which side it lies.
        clear = len(set(shown)) == 3 and all(float(each) != 0 for each in shown)
        if clear and all(float(each) != 1 for each in shown[1:]):
            break
    return "{} ({} to {})".format(*shown)


def level_text(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def in_words(items: Iterable[object]) -> str:
    """As in "a, b and c"."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def round_values(values: Array, spread: float) -> Array:
    """To as many decimals as tell apart a tenth of ``spread``."""
    return values.round(int(np.ceil(1 - np.log10(spread)))) + 0.0
