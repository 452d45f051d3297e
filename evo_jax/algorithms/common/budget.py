"""Saute's safety budget, which a policy carries through an episode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

BUDGET_FLOOR = -1.0


class Budget(NamedTuple):
    """Saute's remaining safety budget z, which starts each episode at `start`."""

    start: jax.Array
    size: jax.Array
    gamma: jax.Array

    def spend(self, remaining: jax.Array, cost: jax.Array, steps: int = 1) -> jax.Array:
        """z ← (z - cost / b) / γ. A spent budget stays spent, so a floor loses nothing."""
        left = remaining - cost[..., None] / self.size
        return jnp.maximum(left / self.gamma**steps, BUDGET_FLOOR)
