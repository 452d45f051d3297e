"""The knobs that `tune` is asked to turn."""

import math
from collections.abc import Mapping
from typing import Any

_MOST_KNOBS = 50
_FORM = "must be NAME=LOW:HIGH, separated by commas, such as gain=0.1:2,window=3:9"


def _end(value: Any) -> int | float:
    """A range's end, which stays whole if it was written so."""
    try:
        return int(str(value))
    except ValueError:
        return float(value)


def knob_ranges(value: Any) -> dict[str, list[int | float]]:
    """Each knob's lowest and highest value, from text or from {name: (low, high)}."""
    try:
        parts = value.split(",") if isinstance(value, str) else []
        pairs = value.items() if isinstance(value, Mapping) else [one.split("=") for one in parts]
        found = [
            (name.strip(), [*map(_end, ends.split(":") if isinstance(ends, str) else ends)])
            for name, ends in pairs
        ]
    except (AttributeError, TypeError, ValueError):
        raise ValueError(_FORM) from None
    if not found or not all(name.isidentifier() and len(ends) == 2 for name, ends in found):
        raise ValueError(_FORM)
    if len(dict(found)) < len(found) or len(found) > _MOST_KNOBS:
        raise ValueError(f"must name at most {_MOST_KNOBS} knobs, and each only once")
    for name, (low, high) in found:
        if not -math.inf < low < high < math.inf:
            raise ValueError(f"must give {name} a range whose LOW is under its HIGH, both finite")
    return dict(found)
