"""Figures with no more digits than their uncertainty supports."""

import math

import pandas as pd


def _decimals(size: float, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(float(f"{size:.{digits}g}")))


def _written(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}"


def rounded(value: float, width: float | None = None, rate: bool = False) -> str:
    """`value ± width`, to two digits of the width if it starts with 1 or 2, and otherwise to one.

    Without a width it has three digits. A rate whose interval passes 0 or 1 is given by its ends.
    """
    if pd.isna(value):
        return ""
    value, unit = (100 * value, "%") if rate else (value, "")
    if width is None or pd.isna(width) or width <= 1e-9 * abs(value):
        return _written(value, max(_decimals(abs(value), 3), 0) if value else 0) + unit
    width *= 100 if rate else 1
    decimals = _decimals(width, 2 if f"{width:e}"[0] in "12" else 1)
    decimals = max(decimals, 0) if rate or abs(value) < width else decimals
    if rate and not width <= value <= 100 - width:
        ends = (_written(end, decimals) for end in (max(value - width, 0), min(value + width, 100)))
        return f"{_written(value, decimals)}% ({' to '.join(ends)})"
    return f"{_written(value, decimals)} ± {_written(width, decimals)}{unit}"


def between(value: float, low: float, high: float, rate: bool = False) -> str:
    """A value with the ends of an interval that need not be symmetric."""
    scale, unit = (100, "%") if rate else (1, "")
    if not (width := scale * (high - low) / 2) > 0:
        return rounded(value, rate=rate)
    value_, *ends = (_written(scale * x, _decimals(width, 2)) for x in (value, low, high))
    return f"{value_}{unit} ({' to '.join(ends)})"
