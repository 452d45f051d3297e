"""A Lagrange multiplier, learned by Adam."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.parts.critic import descend, init_adam
from evo_jax.algorithms.parts.on_policy import Estimates


class Multiplier(NamedTuple):
    value: jax.Array
    optimizer: optax.OptState

    def updated(self, violation: jax.Array, rate: float) -> "Multiplier":
        """Rise while `violation` is positive, fall while it is negative, and stop at 0."""
        value, optimizer = descend(self.value, self.optimizer, -jnp.asarray(violation), rate)
        return Multiplier(jnp.maximum(value, 0.0), optimizer)

    def blend(self, estimates: Estimates) -> jax.Array:
        """The advantage (A_r - λ A_c) / (1 + λ)."""
        penalized = estimates.reward_advantage - self.value * estimates.cost_advantage
        return penalized / (1 + self.value)


def init_multiplier(first: float) -> Multiplier:
    value = jnp.zeros(()) + first
    return Multiplier(value, init_adam(value))
