"""The typical cost of a step, which makes an algorithm's multiplier free of the cost's units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch
from evo_jax.settings.common import CommonSettings

_STEPS_IN_A_LIMIT = 25  # As on the built-in tasks. It serves until a cost has been seen.


class CostScale(NamedTuple):
    """Σc² / Σ|c| over all steps so far. For costs of 0 or 1 it is 1, however rare they are."""

    typical: jax.Array
    total: jax.Array  # Σ|c|

    def updated(self, batch: Batch, repeat: int) -> "CostScale":
        """With the steps of `batch`, whose actions each lasted `repeat` steps."""
        size = jnp.abs(batch.cost) * ~batch.diverged / repeat
        total = self.total + size.sum()
        rise = jnp.sum(size / jnp.maximum(total, 1e-30) * (size - self.typical))
        return CostScale(self.typical + rise, total)

    def unit(self, hyper: CommonSettings) -> jax.Array:
        """The cost that counts as 1."""
        if not hyper.normalize_costs:
            return jnp.ones(())
        guess = jnp.where(hyper.cost_limit > 0, hyper.cost_limit / _STEPS_IN_A_LIMIT, 1.0)
        return jnp.where(self.total > 0, self.typical, guess)
