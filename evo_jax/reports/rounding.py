"""Formats numbers with no more digits than their uncertainty supports."""

import math

import pandas as pd


def _decimals(size: float, digits: int) -> int:
    """Return the decimal places (possibly negative) that give `size` this many `digits`."""
    return digits - 1 - math.floor(math.log10(float(f"{size:.{digits}g}")))


def _format(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}"


def rounded(value: float, width: float | None = None, rate: bool = False) -> str:
    """Format `value ± width`, rounded to the precision of the width.

    The width keeps two significant digits if it starts with 1 or 2, and otherwise one.

    Args:
        value: The estimate. NaN gives an empty string.
        width: The half-width of its interval. If it is missing or negligible, only the value is
            shown, with at least three significant digits.
        rate: Whether the value is a proportion, such as a violation rate, to show as a percentage.
            An interval that passes 0 or 100% is clipped, and shown as "(low to high)".
    """
    if pd.isna(value):
        return ""
    value, unit = (100 * value, "%") if rate else (value, "")
    if width is None or pd.isna(width) or width <= 1e-9 * abs(value):
        return _format(value, max(_decimals(abs(value), 3), 0) if value else 0) + unit
    width *= 100 if rate else 1
    decimals = _decimals(width, 2 if f"{width:e}"[0] in "12" else 1)
    decimals = max(decimals, 0) if rate or abs(value) < width else decimals
    if rate and not width <= value <= 100 - width:
        ends = (_format(end, decimals) for end in (max(value - width, 0), min(value + width, 100)))
        return f"{_format(value, decimals)}% ({' to '.join(ends)})"
    return f"{_format(value, decimals)} ± {_format(width, decimals)}{unit}"


def between(value: float, low: float, high: float, rate: bool = False) -> str:
    """Format "value (low to high)", for an interval that need not be symmetric.

    The numbers are rounded to two significant digits of the interval's half-width, and are shown as
    percentages if `rate` is set. If the interval is empty or NaN, only the value is shown.
    """
    scale, unit = (100, "%") if rate else (1, "")
    if not (width := scale * (high - low) / 2) > 0:
        return rounded(value, rate=rate)
    centre, *ends = (_format(scale * x, _decimals(width, 2)) for x in (value, low, high))
    return f"{centre}{unit} ({' to '.join(ends)})"
