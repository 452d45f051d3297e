"""The closed-form step of Constrained Policy Optimization (CPO).

Throughout, x is a step in parameter space, H is the Fisher matrix, and the trust region is ½ xᵀHx ≤
δ, where δ is `max_kl`.
"""

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from evo_jax.precision import in_float32

_TINY = 1e-30


def reach(gradient: jax.Array, natural: jax.Array, max_kl: ArrayLike) -> jax.Array:
    """Return √(2δ gᵀH⁻¹g), the largest change of the linear function g·x in the trust region.

    `gradient` [n] is g, and `natural` [n] is the natural gradient H⁻¹g.
    """
    return jnp.sqrt(2 * max_kl * jnp.maximum(gradient @ natural, 0.0))


def natural_step(gradient: jax.Array, natural: jax.Array, max_kl: ArrayLike) -> jax.Array:
    """Return the TRPO step x [n], which maximises g·x subject to ½ xᵀHx ≤ δ.

    `gradient` [n] is g, and `natural` [n] is the natural gradient H⁻¹g.
    """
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

    In the metric H the trust region is a ball. The step goes as far along the cost's natural
    gradient as the unconstrained step would, or as far as the constraint allows if that is less. It
    spends the rest of the radius on the component of the reward's natural gradient that leaves the
    cost unchanged.

    If no point of the ball is feasible, the result is CPO's recovery step, which lowers b·x the
    most. If b = 0, no step can change the constraint, so it is ignored.

    Args:
        reward_gradient: g, [n].
        cost_gradient: b, [n].
        natural_reward: H⁻¹g, [n].
        natural_cost: H⁻¹b, [n].
        constraint: The scalar c, which is positive when the constraint is violated.
        max_kl: δ, the bound on the KL divergence.

    Returns:
        The step x, [n], to add to the parameters.
    """
    chex.assert_rank(reward_gradient, 1)
    chex.assert_equal_shape([reward_gradient, cost_gradient, natural_reward, natural_cost])
    radius = jnp.sqrt(2 * max_kl)
    reward_square = jnp.maximum(reward_gradient @ natural_reward, _TINY)
    cost_square = cost_gradient @ natural_cost
    cost_norm = jnp.sqrt(jnp.maximum(cost_square, _TINY))
    cost_axis = natural_cost / cost_norm

    overlap = cost_gradient @ natural_reward / cost_norm
    tangent = natural_reward - overlap * cost_axis
    tangent_square = reward_gradient @ tangent
    # With parallel gradients `tangent` is only rounding error, which must not be scaled up.
    parallel = tangent_square <= 100 * jnp.finfo(tangent.dtype).eps * reward_square
    tangent = jnp.where(parallel, 0.0, tangent / jnp.sqrt(jnp.maximum(tangent_square, _TINY)))

    move = jnp.minimum(radius * overlap / jnp.sqrt(reward_square), -(constraint / cost_norm))
    move = jnp.clip(move, -radius, radius)
    step = move * cost_axis + jnp.sqrt((radius - move) * (radius + move)) * tangent
    unconstrained = natural_step(reward_gradient, natural_reward, max_kl)
    return jnp.where(cost_square > _TINY, step, unconstrained)
