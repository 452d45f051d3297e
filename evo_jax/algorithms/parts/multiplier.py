"""A Lagrange multiplier, learned by Adam."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.parts.on_policy.critic import descend, init_adam
from evo_jax.algorithms.parts.on_policy.estimates import Estimates
from evo_jax.config.values import (
    NON_NEGATIVE,
    POSITIVE,
    setting,
)


class MultiplierSettings:
    multiplier_init: float = setting(1e-3, NON_NEGATIVE, "First Lagrange multiplier.")
    multiplier_lr: float = setting(0.035, POSITIVE, "Adam's rate for the multiplier.")

    # It moves once an epoch, at a rate that was published for epochs of this size.
    steps_per_epoch, num_envs, gamma = 20_000, 20, 0.99


class CappedSettings(MultiplierSettings):
    max_multiplier: float = setting(2.0, POSITIVE, "Highest Lagrange multiplier.")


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
