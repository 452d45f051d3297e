"""Peaks over a threshold: a GPD for the tail of a whole sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.tail.fit import fit_gpd
from evo_jax.tail.gpd import GPD

# Unbounded, the margin explodes once the share of peaks falls to the exploitation range.
_MAX_LEVEL = 0.995
_MAX_MARGIN_IN_PEAKS = 1.5


class Tail(NamedTuple):
    """The samples above `threshold` (q_μ) are a `share` (1 - μ) of all, and follow `gpd`."""

    threshold: jax.Array
    share: jax.Array
    gpd: GPD
    largest_peak: jax.Array

    def margin(self, exploitation_range: jax.Array) -> jax.Array:
        """The GPD's quantile at the level ν / (1 - μ), for the exploitation range ν."""
        level = jnp.clip(exploitation_range / jnp.maximum(self.share, 1e-12), 0.0, _MAX_LEVEL)
        return jnp.minimum(self.gpd.quantile(level), _MAX_MARGIN_IN_PEAKS * self.largest_peak)

    def extremity(self, samples: jax.Array, margin: jax.Array) -> jax.Array:
        """Each sample's level ω under the GPD if it lies beyond the margin, and otherwise 0."""
        excess = samples - self.threshold
        return jnp.where(excess > margin, self.gpd.cdf(excess), 0.0)


def fit_tail(samples: jax.Array, weights: jax.Array, threshold: jax.Array) -> Tail:
    """Fit the excesses of `samples` [n], with `weights` [n], over `threshold`."""
    excess = jnp.where(weights > 0, samples - threshold, 0.0)
    # Rounding in a mean of equal samples must not turn them all into peaks.
    peak_weights = weights * (excess > 1e-5 * jnp.abs(threshold))
    share = peak_weights.sum() / jnp.maximum(weights.sum(), 1e-30)
    largest = jnp.max(jnp.where(peak_weights > 0, excess, 0.0))
    return Tail(threshold, share, fit_gpd(excess, peak_weights), largest)


def weighted_quantile(samples: jax.Array, weights: jax.Array, level: float) -> jax.Array:
    """The smallest sample with at least `level` of the weight at or below it."""
    order = jnp.argsort(samples)
    below = jnp.cumsum(weights[order])
    return samples[order[jnp.argmax(below >= level * below[-1])]]


def effective_size(weights: jax.Array) -> jax.Array:
    """Kish's effective sample size, (Σ w)² / Σ w²."""
    return weights.sum() ** 2 / jnp.maximum(weights @ weights, 1e-30)
