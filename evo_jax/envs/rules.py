"""How the steps of an episode add up. Imports no JAX."""

import dataclasses
from typing import Any

from evo_jax.violations import shares_used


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
        rise = self.single_cost(xp, after) - self.single_cost(xp, totals)
        given = 0 * totals + cost
        return after, rise, dict(zip(self.names, given, strict=False)) or given[0]

    def single_cost(self, xp: Any, totals: Any) -> Any:
        """An episode's one cost [...], from its `totals` [..., costs]."""
        return shares_used(xp, totals, self.limits).max(axis=-1) if self.names else totals[..., 0]
