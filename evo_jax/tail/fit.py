"""Weighted maximum likelihood estimation of the generalized Pareto distribution (GPD)."""

import chex
import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from evo_jax.precision import in_float32
from evo_jax.tail.gpd import GPD, log1p_ratio

# At shape -1 and below the likelihood has no maximum.
_MIN_SHAPE, _MAX_SHAPE = -0.9, 2.0
_MIN_PEAKS = 5
_ITERATIONS = 60
_OPTIMIZER = optax.adam(optax.exponential_decay(0.5, _ITERATIONS, 0.01), b1=0.5, b2=0.7)


def _profile(position: jax.Array, x: jax.Array, weights: jax.Array) -> GPD:
    """Return the most likely GPD with ξ/σ = exp(position) - 1 (the profile likelihood).

    The samples `x` [n] lie in [0, 1], and `weights` [n] sum to 1. Given θ = ξ/σ, the best shape is
    the weighted mean of log(1 + θx), which leaves θ as the only unknown. Since θ > -1, every sample
    lies inside the support wherever the search goes.
    """
    theta = jnp.expm1(jnp.clip(position, -12.0, 25.0))
    scale = weights @ (x * log1p_ratio(theta * x))
    shape = jnp.clip(theta * scale, _MIN_SHAPE, _MAX_SHAPE)
    bounded = (shape <= _MIN_SHAPE) | (shape >= _MAX_SHAPE)
    return GPD(shape, jnp.where(bounded, shape / jnp.where(bounded, theta, 1.0), scale))


@in_float32
def fit_gpd(excesses: ArrayLike, weights: ArrayLike | None = None) -> GPD:
    """Fit a GPD by maximising Σ w log p(x) with Adam, from the method-of-moments estimate.

    Args:
        excesses: The amounts by which samples exceed a threshold, [n]. Only the positive ones,
            called peaks, are used.
        weights: Non-negative weights or a mask, [n]. A sample of weight 0 is ignored, even if it is
            NaN. Default: equal weights.

    Returns:
        The fitted distribution, with its shape in [-0.9, 2]. With fewer than five peaks it is the
        exponential distribution with their mean, and with none its scale is almost 0.
    """
    x = jnp.asarray(excesses, float)
    w = jnp.ones_like(x) if weights is None else jnp.asarray(weights, x.dtype)
    chex.assert_rank(x, 1)
    chex.assert_equal_shape([x, w])
    used = (w > 0) & (x > 0)
    w = jnp.where(used, w, 0.0)
    w = w / jnp.maximum(w.sum(), 1e-30)
    x = jnp.where(used, x, 0.0)
    unit = jnp.max(x, initial=1e-12)
    x = x / unit

    mean = jnp.maximum(w @ x, 1e-12)
    variance = jnp.maximum(w @ (x - mean) ** 2, 1e-12)
    shape = jnp.maximum(0.5 * (1 - mean**2 / variance), _MIN_SHAPE)
    start = jnp.log1p(jnp.maximum(shape / (mean * (1 - shape)), -0.9))

    def loss(position: jax.Array) -> jax.Array:
        return -w @ _profile(position, x, w).log_prob(x)

    def step(carry: tuple, _: None) -> tuple[tuple, tuple[jax.Array, jax.Array]]:
        position, optimizer_state = carry
        value, gradient = jax.value_and_grad(loss)(position)
        update, optimizer_state = _OPTIMIZER.update(gradient, optimizer_state)
        return (position + update, optimizer_state), (position, value)

    _, (positions, losses) = jax.lax.scan(step, (start, _OPTIMIZER.init(start)), None, _ITERATIONS)
    best = _profile(positions[jnp.argmin(jnp.nan_to_num(losses, nan=jnp.inf))], x, w)
    enough = used.sum() >= _MIN_PEAKS
    return GPD(jnp.where(enough, best.shape, 0.0), unit * jnp.where(enough, best.scale, mean))
