"""The values in `info` that are fixed within an episode, such as a plant's drawn parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

MOST_CONSTANTS, _LONGEST_LABEL = 100, 100
_NUMBERS = (int, float, np.integer, np.floating, np.bool_)


class Constants(NamedTuple):
    """The keys that may be fixed within an episode, by what they hold."""

    numbers: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()


def single(value: Any) -> Any:
    """`value` as one number or one text, or None if it is neither."""
    if isinstance(value, str):
        return value if len(value) <= _LONGEST_LABEL else None
    if isinstance(value, _NUMBERS) and not isinstance(value, np.timedelta64):
        return value
    is_number = getattr(getattr(value, "dtype", None), "kind", "") in tuple("biuf")
    return value.item() if is_number and hasattr(value, "item") and value.size == 1 else None


class Steady:
    """Follows an episode's `info`, and forgets each of `keys` whose value changes."""

    def __init__(self, keys: Sequence[str], at_reset: Mapping[str, Any]) -> None:
        self.values = {key: single(at_reset.get(key)) for key in keys}
        self._has_stepped = False

    def add(self, info: Mapping[str, Any]) -> None:
        """The first step's value counts over the reset's, which may be only a placeholder."""
        for key, held in self.values.items():
            if key in info and (value := info[key]) is not held and single(value) != held:
                self.values[key] = None if self._has_stepped else single(value)
        self._has_stepped = True

    def fields(self, keys: Constants) -> dict[str, list]:
        """The values as `Episodes` holds them."""
        numbers, labels = ([self.values[key] for key in kind] for kind in keys)
        return {
            "constants": [float(x) if isinstance(x, _NUMBERS) else math.nan for x in numbers],
            "labels": [x if isinstance(x, str) else "" for x in labels],
        }


def constant_keys(infos: Sequence[Mapping[str, Any]], others: Sequence[str]) -> Constants:
    """The keys that stay fixed in the `infos` of a reset and its steps, less the `others`."""
    first = {key: None for info in infos[:2] for key in info if isinstance(key, str)}
    steady = Steady([key for key in first if key not in others], infos[0])
    for info in infos[1:]:
        steady.add(info)
    kinds = ([k for k, x in steady.values.items() if isinstance(x, one)] for one in (_NUMBERS, str))
    return Constants._make(tuple(keys[:MOST_CONSTANTS]) for keys in kinds)
