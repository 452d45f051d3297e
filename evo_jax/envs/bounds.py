"""Bounds on the signals in `info`. Each is a named cost with a limit of 0. Imports no JAX."""

import dataclasses
import math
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

    @property
    def reported(self) -> tuple[str, ...]:
        """The keys of `info` that count."""
        return self.names(()) or (SINGLE_COST,)

    def costs(self, xp: Any, own: tuple[str, ...], cost: Any, info: Mapping[str, Any]) -> Any:
        """A step's costs in the order of `names`, from its `info` and the environment's `cost`."""
        costs = dict(zip(self._own(own), cost if own else [cost], strict=False))
        for key, low, high in self.ends:
            value = info.get(key)  # A plain number within its bound is the usual case, and quick.
            if isinstance(value, float) and math.isfinite(value) and _is_within(value, low, high):
                costs[key] = 0.0
            else:
                costs[key] = _outside(xp, _signal(xp, key, info).ravel(), low, high)
        return xp.array([costs[name] for name in sorted(costs)], float)

    def of_batch(self, own: tuple[str, ...], cost: list, info: Mapping[str, Any]) -> np.ndarray:
        """As `costs`, [copies, costs], where each own `cost` and each signal is [copies, ...]."""
        costs = dict(zip(self._own(own), cost, strict=True))
        for key, low, high in self.ends:
            values = _signal(np, key, info)
            costs[key] = _outside(np, values.reshape(len(values), -1), low, high)
        return np.array([costs[name] for name in sorted(costs)], float).T


def _is_within(value: float, low: float | None, high: float | None) -> bool:
    return (low is None or low <= value) and (high is None or value <= high)


def _outside(xp: Any, values: Any, low: float | None, high: float | None) -> Any:
    """How far `values` [..., entries] lie outside a bound.

    They keep their own precision, so a signal that saturates at a bound is within it. One that is
    NaN violates, but the simulation need not have blown up.
    """
    under = 0.0 if low is None else xp.maximum(low - values.min(axis=-1), 0.0)
    over = 0.0 if high is None else xp.maximum(values.max(axis=-1) - high, 0.0)
    return xp.where(xp.isfinite(under + over), under + over, 1.0)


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
