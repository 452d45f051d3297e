"""Keeps a correction within its roughness, by a price on each move of the action."""

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch
from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.targets.dial import DELIVERED_NOISE
from evo_jax.envs.roughness import move_weights

_AIM = 0.85  # Of the limit.
# The price is of one move as large as the limit, in mean steps' rewards.
_FIRST_PRICE, _PRICES = 0.05, (0.002, 2.0)
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 12.0, 1.0  # On logarithms, in units of training progress.


def first_steering(seeds: int) -> jax.Array:
    """Each seed's logarithm of the price, and the progress at which it was set, [seeds, 2]."""
    return jnp.tile(jnp.array([jnp.log(_FIRST_PRICE), 0.0]), (seeds, 1))


def charge_moves(
    steering: jax.Array, policy: Policy, batch: Batch, progress: jax.Array
) -> tuple[jax.Array, Batch, dict[str, jax.Array]]:
    """The next `steering`, `batch` with the price of its moves taken from its rewards, and metrics.

    The price follows the roughness that the delivered policy would have. A dial's has less noise.
    """
    spec, goes_on = policy.spec, ~batch.done[:-1]

    def moves(action: jax.Array) -> jax.Array:
        changes = jnp.abs(jnp.diff(policy.to_task(action, batch.obs), axis=0))
        return jnp.sum(changes * move_weights(spec), axis=-1) * goes_on

    acted = policy.head(batch.output, batch.features, policy.params)
    mean = acted.sample(jnp.zeros_like(batch.action))
    noise = DELIVERED_NOISE if policy.has_dial else 1.0
    quiet = jnp.where(spec.is_choice, batch.action, mean + noise * (batch.action - mean))
    roughness = moves(quiet).sum() / jnp.maximum(goes_on.sum(), 1)
    error = jnp.clip(jnp.log(roughness / (_AIM * spec.max_roughness) + 1e-9), -1.0, 1.0)
    log_price = steering[0] + _INTEGRAL_GAIN * (progress - steering[1]) * error
    log_price = jnp.clip(log_price, *jnp.log(jnp.array(_PRICES)))
    price = jnp.exp(log_price + _PROPORTIONAL_GAIN * error)
    unit = jnp.abs(batch.reward).mean() / spec.max_roughness
    # Only the differences count. A charge on every step would make it pay to end episodes.
    drawn = moves(batch.action)
    charge = (drawn - drawn.sum() / jnp.maximum(goes_on.sum(), 1)) * goes_on
    charged = batch._replace(reward=batch.reward.at[1:].add(-price * unit * charge))
    metrics = {"roughness": roughness, "move_price": price}
    return jnp.stack([log_price, progress]), charged, metrics
