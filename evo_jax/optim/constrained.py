"""The closed-form step of constrained policy optimisation."""

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from evo_jax.precision import in_float32

_TINY = 1e-30


def reach(gradient: jax.Array, natural: jax.Array, max_kl: ArrayLike) -> jax.Array:
    """The largest change √(2δ gᵀH⁻¹g) of a linear function g·x within the trust region."""
    return jnp.sqrt(2 * max_kl * jnp.maximum(gradient @ natural, 0.0))


def natural_step(gradient: jax.Array, natural: jax.Array, max_kl: ArrayLike) -> jax.Array:
    """Maximise g·x subject to ½ xᵀHx ≤ δ, given `natural` = H⁻¹g."""
    return natural * jnp.sqrt(2 * max_kl / jnp.maximum(gradient @ natural, _TINY))


@in_float32
def constrained_step(
    reward_gradient: jax.Array,
    cost_gradient: jax.Array,
    natural_reward: jax.Array,
    natural_cost: jax.Array,
    constraint: ArrayLike,
    max_kl: ArrayLike,
) -> jax.Array:
    """Maximise g·x subject to c + b·x ≤ 0 and ½ xᵀHx ≤ δ.

    In the metric H the trust region is a ball. The step goes as far along the cost's direction as
    the unconstrained step would, or as the constraint allows if that is less, and spends the rest
    of the radius on the part of the reward's direction that leaves the cost unchanged. Where no
    point of the ball is feasible, this is the recovery step, which lowers b·x the most. Where
    b = 0 no step can change the constraint, so it is ignored.

    Args:
        reward_gradient: g, [n].
        cost_gradient: b, [n].
        natural_reward: H⁻¹g, [n].
        natural_cost: H⁻¹b, [n].
        constraint: c, positive when the constraint is violated.
        max_kl: δ.
    """
    chex.assert_rank(reward_gradient, 1)
    chex.assert_equal_shape([reward_gradient, cost_gradient, natural_reward, natural_cost])
    radius = jnp.sqrt(2 * max_kl)
    reward_square = jnp.maximum(reward_gradient @ natural_reward, _TINY)
    cost_square = cost_gradient @ natural_cost
    cost_norm = jnp.sqrt(jnp.maximum(cost_square, _TINY))
    uphill = natural_cost / cost_norm

    overlap = cost_gradient @ natural_reward / cost_norm
    level = natural_reward - overlap * uphill
    level_square = reward_gradient @ level
    # With parallel gradients `level` is only rounding error, which must not be scaled up.
    parallel = level_square <= 100 * jnp.finfo(level.dtype).eps * reward_square
    level = jnp.where(parallel, 0.0, level / jnp.sqrt(jnp.maximum(level_square, _TINY)))

    along = jnp.minimum(radius * overlap / jnp.sqrt(reward_square), -(constraint / cost_norm))
    along = jnp.clip(along, -radius, radius)
    step = along * uphill + jnp.sqrt((radius - along) * (radius + along)) * level
    free = natural_step(reward_gradient, natural_reward, max_kl)
    return jnp.where(cost_square > _TINY, step, free)
