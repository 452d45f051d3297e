"""The generalized Pareto distribution, with values and gradients that are smooth at shape 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

_SERIES_BELOW = 0.02


def log1p_ratio(x: jax.Array) -> jax.Array:
    """log(1 + x) / x. Near 0 its series stands in, since the quotient's gradient cancels."""
    small = jnp.abs(x) < _SERIES_BELOW
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = jnp.zeros_like(near)
    for power in range(8, 0, -1):
        series = 1 / power - near * series
    return jnp.where(small, series, jnp.log1p(far) / far)


def _expm1_ratio(x: jax.Array) -> jax.Array:
    """(exp(x) - 1) / x, likewise."""
    small = jnp.abs(x) < _SERIES_BELOW
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = jnp.ones_like(near)
    for power in range(7, 1, -1):
        series = 1 + near * series / power
    return jnp.where(small, series, jnp.expm1(far) / far)


class GPD(NamedTuple):
    """P(X > x) = (1 + ξ x / σ)^(-1/ξ) for x ≥ 0, with `shape` ξ and `scale` σ."""

    shape: jax.Array
    scale: jax.Array

    def _hazard(self, x: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """-log P(X > x), and whether x is in the support; outside it the first is a dummy."""
        z = jnp.asarray(x) / self.scale
        inside = (z >= 0) & (self.shape * z > -1)
        z = jnp.where(inside, z, 0.0)
        return z * log1p_ratio(self.shape * z), inside

    def log_prob(self, x: ArrayLike) -> jax.Array:
        """The log density; -inf, with a zero gradient, outside the support."""
        hazard, inside = self._hazard(x)
        return jnp.where(inside, -jnp.log(self.scale) - (1 + self.shape) * hazard, -jnp.inf)

    def cdf(self, x: ArrayLike) -> jax.Array:
        """P(X ≤ x)."""
        hazard, inside = self._hazard(x)
        return jnp.where(inside, -jnp.expm1(-hazard), jnp.asarray(x) > 0)

    def quantile(self, level: ArrayLike) -> jax.Array:
        """σ/ξ ((1 - level)^-ξ - 1), for a level in [0, 1)."""
        hazard = -jnp.log1p(-jnp.asarray(level))
        return self.scale * hazard * _expm1_ratio(self.shape * hazard)
