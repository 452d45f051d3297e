"""FOCOPS (Zhang et al., 2020): fit the policy to the constrained optimum among distributions."""

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch, Metrics
from evo_jax.algorithms.common.on_policy.estimates import estimate
from evo_jax.algorithms.common.on_policy.ppo import Minibatch, passes
from evo_jax.algorithms.ppo_lag import State, init
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import CappedSettings, OnPolicySettings, PassSettings
from evo_jax.settings.values import POSITIVE, setting


@settings_class
class Settings(CappedSettings, PassSettings, OnPolicySettings):
    """First-order constrained optimisation in policy space."""

    temperature: float = setting(1.5, POSITIVE, "Divides the advantage in the loss, beside the KL.")
    sample_kl: float = setting(0.02, POSITIVE, "KL beyond which a sample is left out of the loss.")


__all__ = ["Settings", "init", "update"]


def loss(part: Minibatch, advantage: jax.Array, hyper: Settings) -> jax.Array:
    """Return the mean of KL - ρ A / temperature over the minibatch `part`.

    `advantage` [samples] is A for the whole batch, and ρ is the probability ratio. A sample whose
    KL divergence from the old policy exceeds `sample_kl` contributes 0.
    """
    kl = part.new.kl(part.old)
    per_sample = kl - part.ratio * advantage[part.rows] / hyper.temperature
    return jnp.mean(per_sample * (kl <= hyper.sample_kl))


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Update the capped multiplier, then minimise `loss` for the Lagrangian advantage."""
    critic_key, policy_key = jax.random.split(key)
    estimators, estimates = estimate(state.estimators, state.policy, batch, critic_key, hyper)
    violation = (estimates.mean_cost - hyper.cost_limit) / estimates.cost_unit
    multiplier = state.multiplier.updated(violation, hyper.multiplier_lr, hyper.max_multiplier)
    advantage = multiplier.blend(estimates)
    policy, optimizer, metrics = passes(
        state.policy,
        state.optimizer,
        estimates.samples,
        lambda part: loss(part, advantage, hyper),
        policy_key,
        hyper,
    )
    metrics |= estimates.metrics | {"multiplier": multiplier.value}
    return State(policy, estimators, optimizer, multiplier), metrics
