"""How the steps of an episode add up. Imports no JAX."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from evo_jax.envs.bounds import SINGLE_COST, Bounds
from evo_jax.envs.constants import Constants
from evo_jax.envs.spec import LONGEST_EPISODE
from evo_jax.violations import shares_used

ENDLESS = 10**6
NEVER_ENDS = f"has not ended its episode after {ENDLESS:,} steps. Give it a time limit"


@dataclasses.dataclass(frozen=True)
class Rules:
    """How the steps of an episode are added up to its row."""

    time_limit: int
    names: tuple[str, ...] = ()  # Of the costs, if they are named.
    limits: tuple[float, ...] = ()  # Theirs, in the same order.
    watch: tuple[str, ...] = ()
    by: str | None = None
    floors: tuple[float, ...] = ()  # The least that each cost counts for, if any limit is 0.
    declared_steps: int = 0  # The time limit that the user's environment declares, if it does.
    bounds: Bounds = Bounds()  # These are among the named costs.
    constants: Constants = Constants()
    width: int = 1  # The episodes of a batch, which a vector environment plays together.

    def is_endless(self, steps: Any) -> Any:
        """Whether an episode without a time limit has gone on for too many `steps`."""
        return (steps >= ENDLESS) & (self.time_limit == LONGEST_EPISODE)

    @property
    def followed(self) -> tuple[str, ...]:
        """The keys of `info` whose extremes are kept: the watched ones, and the bounded."""
        return tuple(dict.fromkeys(self.watch + self.bounds.keys))

    def overshoots(self, watched: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """How far beyond each end of a bound the episodes went, [episodes, ends].

        Inside it, that is at most 0. The arguments are those fields of `Episodes`.
        """
        columns = []
        for key, low, high in self.bounds.ends:
            least, _, most = watched[:, self.followed.index(key)].T
            # The signal's own precision has decided whether it kept its bound.
            cap = np.where(totals[:, self.names.index(key)] > 0, np.inf, 0.0)
            columns += [] if low is None else [np.minimum(low - least, cap)]
            columns += [] if high is None else [np.minimum(most - high, cap)]
        return np.reshape(columns, (len(columns), len(watched))).T

    @functools.cached_property
    def _own(self) -> dict[str, int]:
        """The places of the environment's own named costs, which are all that it shows."""
        return {name: i for i, name in enumerate(self.names) if name not in self.bounds.keys}

    @functools.cached_property
    def _is_single(self) -> bool:
        return not self.names or (bool(self.bounds) and self._own.keys() <= {SINGLE_COST})

    def as_given(self, costs: Sequence[Any]) -> Any:
        """A step's `costs` as the environment gave them: a number, or a dictionary by name."""
        if not self._is_single:
            return {name: costs[place] for name, place in self._own.items()}
        return costs[self._own.get(SINGLE_COST, 0)] * self.bounds.with_cost

    def own_cost(self, xp: Any, totals: Any) -> Any:
        """`single_cost` as it would be without bounds, which no controller is told of."""
        if self._is_single:
            return totals[..., self._own.get(SINGLE_COST, 0)] * self.bounds.with_cost
        return shares_used(xp, totals, self.limits)[..., list(self._own.values())].max(axis=-1)

    def counted(self, xp: Any, cost: Any) -> Any:
        """A step's `cost` [..., costs] as it counts. Under a limit of 0 nothing is refunded."""
        if not self.floors:
            return cost
        floors = xp.asarray(self.floors if self.names else self.floors[0])
        return xp.where(xp.isfinite(cost), xp.maximum(cost, floors), cost)

    def told(self, xp: Any, totals: Any, cost: Any) -> tuple[Any, Any, Any]:
        """An episode's `totals` [costs] after a step of this `cost`, and what a controller is told.

        That is the rise in the episode's one cost, and the `cost` as the environment gave it.
        """
        after = totals + self.counted(xp, cost)
        rise = self.own_cost(xp, after) - self.own_cost(xp, totals)
        return after, rise, self.as_given(0 * totals + cost)

    def single_cost(self, xp: Any, totals: Any) -> Any:
        """An episode's one cost [...], from its `totals` [..., costs]."""
        return shares_used(xp, totals, self.limits).max(axis=-1) if self.names else totals[..., 0]
