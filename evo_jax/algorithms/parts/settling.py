"""How a run with a violation target explores at first, and settles at the end."""

import dataclasses

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import Batch, flat, spread
from evo_jax.algorithms.parts.on_policy import Estimates
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.config.hyper import Hyper

_LAST_KL_SHARE = 0.01
# The hold falls to 1 between these shares of training.
_RELEASE = (0.6, 0.85)
_HOLDS_IN_A_CORRELATION_TIME = 6.0


def shrunk(hyper: Hyper, progress: jax.Array) -> Hyper:
    """A trust region that closes, so that the last policy is like those whose tail was measured."""
    share = jnp.clip((1 - progress) / jnp.maximum(hyper.settling, 1e-9), _LAST_KL_SHARE, 1.0)
    return dataclasses.replace(hyper, max_kl=hyper.max_kl * share)


def at_fresh_noise(estimates: Estimates, batch: Batch, hold: jax.Array) -> Estimates:
    """Credit only the steps that drew new noise: at the others it was known from the state."""
    steps, num_envs = batch.cost.shape
    fresh = jnp.repeat(jnp.arange(steps) % hold == 0, num_envs)
    return estimates._replace(
        reward_advantage=estimates.reward_advantage * fresh,
        cost_advantage=estimates.cost_advantage * fresh,
    )


def correlation_time(batch: Batch) -> jax.Array:
    """1 / (1 - ρ) in steps, for the median observation's autocorrelation ρ; 1 if none varies."""
    rows = spread(batch.cost.size, min(batch.cost.size, 2000))
    obs, next_obs = flat(batch.obs)[rows], flat(batch.next_obs)[rows]
    change = jnp.mean((next_obs - obs) ** 2, axis=0)
    times = jnp.where(change > 1e-12, 2 * obs.var(axis=0) / change, jnp.nan)
    return jnp.nan_to_num(jnp.nanmedian(times), nan=1.0)


def with_exploration(policy: Policy, batch: Batch, progress: jax.Array, hyper: Hyper) -> Policy:
    """Hold the noise, and keep it wide, where the task moves slowly beside its time step.

    There, noise drawn afresh each step averages out before it can steer into a cost or past one.
    """
    allowed = jnp.interp(progress, jnp.array(_RELEASE), jnp.array([hyper.noise_hold, 1.0]))
    suited = correlation_time(batch) / _HOLDS_IN_A_CORRELATION_TIME
    hold = jnp.round(jnp.clip(suited, 1.0, allowed)).astype(jnp.int32)
    floor = jnp.where(hold > 1, jnp.log(hyper.initial_std), -jnp.inf)
    params = policy.params | {"log_std": jnp.maximum(policy.params["log_std"], floor)}
    return policy.replace(params=params, hold=hold)
