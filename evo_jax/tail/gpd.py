"""The generalized Pareto distribution, with values and gradients that are smooth at shape 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

_SERIES_BELOW = 0.02


def log1p_ratio(x: jax.Array) -> jax.Array:
    """Return log(1 + x) / x, elementwise.

    Near 0 a Taylor series is used, because the quotient's gradient loses precision there.
    """
    small = jnp.abs(x) < _SERIES_BELOW
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = jnp.zeros_like(near)
    for power in range(8, 0, -1):
        series = 1 / power - near * series
    return jnp.where(small, series, jnp.log1p(far) / far)


def _expm1_ratio(x: jax.Array) -> jax.Array:
    """Return (exp(x) - 1) / x, elementwise, with a Taylor series near 0 as in `log1p_ratio`."""
    small = jnp.abs(x) < _SERIES_BELOW
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = jnp.ones_like(near)
    for power in range(7, 1, -1):
        series = 1 + near * series / power
    return jnp.where(small, series, jnp.expm1(far) / far)


class GPD(NamedTuple):
    """The generalized Pareto distribution, with P(X > x) = (1 + ξ x / σ)^(-1/ξ) for x ≥ 0.

    The methods work elementwise, and broadcast their argument against the parameters.

    Attributes:
        shape: ξ. The tail is heavy if ξ > 0, exponential if ξ = 0, and ends at -σ/ξ if ξ < 0.
        scale: σ, which is positive.
    """

    shape: jax.Array
    scale: jax.Array

    def _hazard(self, x: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """Return the cumulative hazard -log P(X > x), and whether `x` is in the support.

        Outside the support the hazard is a placeholder, 0.
        """
        z = jnp.asarray(x) / self.scale
        inside = (z >= 0) & (self.shape * z > -1)
        z = jnp.where(inside, z, 0.0)
        return z * log1p_ratio(self.shape * z), inside

    def log_prob(self, x: ArrayLike) -> jax.Array:
        """Return the log density at `x`. Outside the support it is -inf, with a zero gradient."""
        hazard, inside = self._hazard(x)
        return jnp.where(inside, -jnp.log(self.scale) - (1 + self.shape) * hazard, -jnp.inf)

    def cdf(self, x: ArrayLike) -> jax.Array:
        """Return P(X ≤ x)."""
        hazard, inside = self._hazard(x)
        return jnp.where(inside, -jnp.expm1(-hazard), jnp.asarray(x) > 0)

    def quantile(self, level: ArrayLike) -> jax.Array:
        """Return the inverse CDF, σ/ξ ((1 - level)^-ξ - 1), for a `level` in [0, 1)."""
        hazard = -jnp.log1p(-jnp.asarray(level))
        return self.scale * hazard * _expm1_ratio(self.shape * hazard)

    def cvar(self, level: ArrayLike) -> jax.Array:
        """Return the mean beyond the quantile q at `level`, (q + σ) / (1 - ξ).

        This is the conditional value at risk. It is infinite from ξ = 1 on.
        """
        has_mean = self.shape < 1
        mean = (self.quantile(level) + self.scale) / jnp.where(has_mean, 1 - self.shape, 1.0)
        return jnp.where(has_mean, mean, jnp.inf)
