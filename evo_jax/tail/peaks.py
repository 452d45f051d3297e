"""The peaks-over-threshold method: a GPD fitted to the samples that exceed a threshold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from evo_jax.tail.fit import fit_gpd
from evo_jax.tail.gpd import GPD

# Without these caps, the margin can diverge as its level nears 1.
_MAX_LEVEL = 0.995
_MAX_MARGIN_IN_PEAKS = 1.5


class Tail(NamedTuple):
    """A model of the upper tail of a sample. A peak is a sample's excess over the threshold.

    Attributes:
        threshold: q_μ, the value above which the tail starts.
        share: 1 - μ, the weighted fraction of the samples that exceed the threshold.
        gpd: The distribution fitted to the peaks.
        largest_peak: The largest peak, or 0 if there is none.
    """

    threshold: jax.Array
    share: jax.Array
    gpd: GPD
    largest_peak: jax.Array

    def margin(self, level: jax.Array) -> jax.Array:
        """Return EVO's safety margin, the GPD's quantile at `level`, from the threshold on.

        The level is capped at 0.995, and the margin at 1.5 times the largest peak.
        """
        quantile = self.gpd.quantile(jnp.clip(level, 0.0, _MAX_LEVEL))
        return jnp.minimum(quantile, _MAX_MARGIN_IN_PEAKS * self.largest_peak)

    def extremity(self, samples: jax.Array, margin: jax.Array) -> jax.Array:
        """Score how extreme each of `samples` [n] is, and return the scores ω [n].

        The score is the GPD's CDF at the sample's excess over the threshold if that excess is
        greater than `margin`, and 0 otherwise.
        """
        excess = samples - self.threshold
        return jnp.where(excess > margin, self.gpd.cdf(excess), 0.0)


def fit_tail(samples: jax.Array, weights: jax.Array, threshold: jax.Array) -> Tail:
    """Fit a GPD to the excesses of `samples` [n] over the scalar `threshold`.

    `weights` [n] are non-negative, and samples of weight 0 are ignored.
    """
    excess = jnp.where(weights > 0, samples - threshold, 0.0)
    # If the threshold is the mean of equal samples, rounding must not make them all peaks.
    peak_weights = weights * (excess > 1e-5 * jnp.abs(threshold))
    share = peak_weights.sum() / jnp.maximum(weights.sum(), 1e-30)
    largest = jnp.max(jnp.where(peak_weights > 0, excess, 0.0))
    return Tail(threshold, share, fit_gpd(excess, peak_weights), largest)


def weighted_quantile(samples: jax.Array, weights: jax.Array, level: ArrayLike) -> jax.Array:
    """Return the weighted quantile of `samples` [n], given `weights` [n].

    This is the smallest sample with at least the fraction `level` of the weight at or below it.
    """
    order = jnp.argsort(samples)
    below = jnp.cumsum(weights[order])
    return samples[order[jnp.argmax(below >= level * below[-1])]]


def effective_size(weights: jax.Array) -> jax.Array:
    """Return Kish's effective sample size, (Σ w)² / Σ w², for `weights` [n]."""
    return weights.sum() ** 2 / jnp.maximum(weights @ weights, 1e-30)
