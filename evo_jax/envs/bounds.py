"""Bounds on the signals in `info`. Each is a named cost with a limit of 0. Imports no JAX."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from evo_jax.errors import InputError

SINGLE_COST = "cost"  # Beside bounds, the name of an environment's cost that has none.


@dataclasses.dataclass(frozen=True)
class Bounds:
    """A step's cost under a bound is how far the signal lies outside it.

    Attributes:
        ends: each key with its lowest and its highest value. An open end is None.
        with_cost: whether the environment's own cost counts too.
    """

    ends: tuple[tuple[str, float | None, float | None], ...] = ()
    with_cost: bool = True

    def __bool__(self) -> bool:
        return bool(self.ends)

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(key for key, _, _ in self.ends)

    def _own(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return (names or (SINGLE_COST,)) * self.with_cost

    def names(self, own: tuple[str, ...]) -> tuple[str, ...]:
        """The names of all costs, where the environment's `own` have these."""
        return tuple(sorted(self._own(own) + self.keys)) if self else own

    def costs(self, xp: Any, own: tuple[str, ...], cost: Any, info: Mapping[str, Any]) -> Any:
        """A step's costs in the order of `names`, from its `info` and the environment's `cost`."""
        costs = dict(zip(self._own(own), cost if own else [cost], strict=False))
        for key, low, high in self.ends:
            # The signal keeps its own precision, so one that saturates at a bound is within it.
            value = _signal(xp, key, info)
            under = 0.0 if low is None else xp.maximum(low - value.min(), 0.0)
            over = 0.0 if high is None else xp.maximum(value.max() - high, 0.0)
            # A signal that is NaN violates, but the simulation need not have blown up.
            costs[key] = xp.where(xp.isfinite(under + over), under + over, 1.0)
        return xp.array([costs[name] for name in sorted(costs)], float)


def _signal(xp: Any, key: str, info: Mapping[str, Any]) -> Any:
    if key not in info:
        raise InputError(
            f"--bounds names {key!r}, which a step's info lacks. Report it on every step. It "
            f"holds: {', '.join(map(str, info)) or 'nothing'}."
        )
    try:
        value = xp.asarray(info[key])
    except (TypeError, ValueError):
        value = np.asarray(None)
    if value.dtype.kind not in "biuf" or not value.size:
        raise InputError(
            f"--bounds names {key!r}, but info has a {type(info[key]).__name__} there. Report a "
            "number, or an array of numbers that all have that bound."
        )
    return value
