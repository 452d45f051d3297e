"""CUP (Yang et al., 2022): PPO on reward, then a projection back towards the constraint.

The projection's loss is unbounded, so return can collapse.
"""

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch, Metrics
from evo_jax.algorithms.common.on_policy.estimates import estimate
from evo_jax.algorithms.common.on_policy.ppo import Minibatch, clipped_update, passes
from evo_jax.algorithms.ppo_lag import State, init
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import CappedSettings, ClipSettings, OnPolicySettings


@settings_class
class Settings(CappedSettings, ClipSettings, OnPolicySettings):
    """A PPO step on reward, then a projection."""

    stop_kl: float = 0.01


__all__ = ["Settings", "init", "update"]


def projection_loss(
    part: Minibatch, cost: jax.Array, multiplier: jax.Array, hyper: Settings
) -> jax.Array:
    """Return the mean of λ (1 - γ λ_GAE) / (1 - γ) · ρ A_c + KL over the minibatch `part`.

    `cost` [samples] is the cost advantage A_c of the whole batch, `multiplier` is λ, and ρ is the
    probability ratio. The KL divergence is measured to the policy after the reward step.
    """
    weight = multiplier * (1 - hyper.discount * hyper.gae_lambda) / (1 - hyper.discount)
    return jnp.mean(weight * part.ratio * cost[part.rows] + part.new.kl(part.old))


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Update the multiplier, run PPO on the reward alone, then minimise `projection_loss`."""
    critic_key, reward_key, cost_key = jax.random.split(key, 3)
    estimators, estimates = estimate(state.estimators, state.policy, batch, critic_key, hyper)
    violation = (estimates.mean_cost - hyper.cost_limit) / estimates.cost_unit
    multiplier = state.multiplier.updated(violation, hyper.multiplier_lr, hyper.max_multiplier)
    policy, optimizer, _ = clipped_update(
        state.policy,
        state.optimizer,
        estimates.samples,
        estimates.reward_advantage,
        reward_key,
        hyper,
    )

    def loss(part: Minibatch) -> jax.Array:
        return projection_loss(part, estimates.unit_cost_advantage, multiplier.value, hyper)

    policy, optimizer, metrics = passes(policy, optimizer, estimates.samples, loss, cost_key, hyper)
    metrics |= estimates.metrics | {"multiplier": multiplier.value}
    return State(policy, estimators, optimizer, multiplier), metrics
