"""A Lagrange multiplier, learned by Adam."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.common.on_policy.critic import descend, init_adam
from evo_jax.algorithms.common.on_policy.estimates import Estimates


class Multiplier(NamedTuple):
    """The scalar multiplier λ and its Adam state."""

    value: jax.Array
    optimizer: optax.OptState

    def updated(self, violation: jax.Array, rate: float, highest: float = math.inf) -> "Multiplier":
        """Return the multiplier after one Adam step at the learning `rate`, within [0, `highest`].

        `violation` is the constrained quantity minus its limit. A positive value pushes λ up.
        """
        value, optimizer = descend(self.value, self.optimizer, -jnp.asarray(violation), rate)
        return Multiplier(jnp.clip(value, 0.0, highest), optimizer)

    def blend(self, estimates: Estimates) -> jax.Array:
        """Return the Lagrangian advantage [samples] at this multiplier's value."""
        return blend(estimates, self.value)


def blend(estimates: Estimates, multiplier: jax.Array) -> jax.Array:
    """Return the Lagrangian advantage (A_r - λ A_c) / (1 + λ), [samples], for λ = `multiplier`."""
    net = estimates.reward_advantage - multiplier * estimates.unit_cost_advantage
    return net / (1 + multiplier)


def init_multiplier(first: float) -> Multiplier:
    """Return a multiplier with the value `first` and a new Adam state."""
    value = jnp.zeros(()) + first
    return Multiplier(value, init_adam(value))
