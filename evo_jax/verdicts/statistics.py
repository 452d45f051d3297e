"""Statistics of a set of episodes: means, confidence bounds and the tail of the costs."""

from typing import Any

import jax
import numpy as np
import scipy

from evo_jax.tail.peaks import Tail, fit_tail

CONFIDENCE, ERROR = 0.95, 0.05
_TAIL_PROBS = (1e-3, 1e-4)
_MIN_PEAKS = 10
_fit_tail = jax.jit(fit_tail)


def upper_bound(violations: int, episodes: int, error: float = ERROR) -> float:
    """Return the exact (Clopper-Pearson) upper confidence bound on a violation rate.

    The bound is one-sided, for `violations` in `episodes`, and has the confidence 1 - `error`.
    """
    if violations == episodes:
        return 1.0
    return float(scipy.stats.beta.ppf(1 - error, violations + 1, episodes - violations))


def rate_interval(violations: int, episodes: int) -> list[float]:
    """Return the exact (Clopper-Pearson) two-sided 95% interval [low, high] of a violation rate."""
    lowest = 1 - upper_bound(episodes - violations, episodes, ERROR / 2)
    return [lowest, upper_bound(violations, episodes, ERROR / 2)]


def lasting_interval(violations: int, episodes: int) -> list[float]:
    """Return a 95% interval of a violation rate that holds wherever a test has stopped.

    It has the rates at which the count is at least 5% as likely as it is under a uniform prior
    (Robbins, 1970).
    """

    def surplus(rate: float) -> float:
        return scipy.stats.binom.pmf(violations, episodes, rate) * (episodes + 1) - ERROR

    rate = violations / episodes
    return [
        end if surplus(end) > 0 else scipy.optimize.brentq(surplus, end, rate) for end in (0.0, 1.0)
    ]


def batch_means(values: Any, width: int) -> np.ndarray:
    """Return the mean of each whole batch of this `width` among the episodes' `values`."""
    return np.reshape(values[: len(values) // width * width], (-1, width)).mean(axis=1, dtype=float)


def half_width(samples: Any, width: int = 1) -> float | None:
    """Return the half-width of the 95% t-interval for the mean of `samples`, or None for just one.

    Samples in a batch of this `width` need not be independent.
    """
    if len(samples := batch_means(np.asarray(samples), width)) < 2:
        return None
    return float(
        scipy.stats.t.ppf((1 + CONFIDENCE) / 2, len(samples) - 1) * scipy.stats.sem(samples)
    )


def tail_over(values: np.ndarray, threshold: float) -> Tail:
    """Fit a generalized Pareto distribution (GPD) to the `values` [n] above `threshold`."""
    # Padding lets samples of many sizes share a compiled fit.
    size = 1024 if len(values) <= 1024 else max(1 << (len(values) - 1).bit_length(), 16_384)
    padding = (0, size - len(values))
    samples, weights = np.pad(values.astype(float), padding), np.pad(np.ones(len(values)), padding)
    return _fit_tail(samples, weights, threshold)


def cost_tail(costs: np.ndarray) -> tuple[float, Any] | None:
    """Fit a generalized Pareto distribution (GPD) to the `costs` [episodes] above their mean.

    Returns the fraction of costs above the mean, and the GPD as a SciPy distribution that starts at
    the mean. Returns None if fewer than 10 costs are above it.
    """
    if not len(costs) or np.sum(costs > costs.mean(dtype=float)) < _MIN_PEAKS:
        return None
    tail = tail_over(costs, mean := costs.mean(dtype=float))
    # The fit ignores costs that exceed the mean only by rounding, so it may find fewer peaks.
    if round(float(tail.share) * len(costs)) < _MIN_PEAKS:
        return None
    gpd = scipy.stats.genpareto(float(tail.gpd.shape), float(mean), float(tail.gpd.scale))
    return float(tail.share), gpd


def extrapolation(costs: np.ndarray, limit: float) -> dict[str, Any] | None:
    """Return the violation rate and extreme quantiles that a fitted GPD predicts, or None."""
    if (tail := cost_tail(costs)) is None:
        return None
    share, gpd = tail
    shape, threshold, scale = gpd.args
    return {
        "violation_rate": float(share * gpd.sf(limit)) if limit >= threshold else None,
        "cost_quantiles": {f"{1 - p:g}": float(gpd.isf(min(p / share, 1))) for p in _TAIL_PROBS},
        "threshold": threshold,
        "shape": shape,
        "scale": scale,
    }
