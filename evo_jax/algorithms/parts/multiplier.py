"""A Lagrange multiplier, learned by Adam."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.parts.on_policy.critic import descend, init_adam
from evo_jax.algorithms.parts.on_policy.estimates import Estimates


class Multiplier(NamedTuple):
    value: jax.Array
    optimizer: optax.OptState

    def updated(self, violation: jax.Array, rate: float, highest: float = math.inf) -> "Multiplier":
        """Rise while `violation` is positive, fall while it is negative, and stop at 0."""
        value, optimizer = descend(self.value, self.optimizer, -jnp.asarray(violation), rate)
        return Multiplier(jnp.clip(value, 0.0, highest), optimizer)

    def blend(self, estimates: Estimates) -> jax.Array:
        return blend(estimates, self.value)


def blend(estimates: Estimates, multiplier: jax.Array) -> jax.Array:
    """The advantage (A_r - λ A_c) / (1 + λ)."""
    return (estimates.reward_advantage - multiplier * estimates.cost_advantage) / (1 + multiplier)


def init_multiplier(first: float) -> Multiplier:
    value = jnp.zeros(()) + first
    return Multiplier(value, init_adam(value))
