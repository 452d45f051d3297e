"""Figures that describe a set of episodes."""

from typing import Any

import jax
import numpy as np
from scipy import stats

from evo_jax.tail.peaks import fit_tail
from evo_jax.violations import violates

CONFIDENCE, ERROR = 0.95, 0.05
_QUANTILES = (0.5, 0.9, 0.95, 0.99)
_RARE = (1e-3, 1e-4)
_MIN_PEAKS = 10
_fit_tail = jax.jit(fit_tail)


def upper_bound(violations: int, episodes: int, error: float = ERROR) -> float:
    """Clopper and Pearson's exact one-sided bound on a rate, by default at 95%."""
    if violations == episodes:
        return 1.0
    return float(stats.beta.ppf(1 - error, violations + 1, episodes - violations))


def rate_interval(violations: int, episodes: int) -> list[float]:
    """Clopper and Pearson's exact two-sided 95% interval for a rate."""
    lowest = 1 - upper_bound(episodes - violations, episodes, ERROR / 2)
    return [lowest, upper_bound(violations, episodes, ERROR / 2)]


def half_width(samples: Any) -> float | None:
    """Half the width of Student's 95% interval for the mean; None for a single sample."""
    if len(samples) < 2:
        return None
    return float(stats.t.ppf((1 + CONFIDENCE) / 2, len(samples) - 1) * stats.sem(samples))


def cost_tail(costs: np.ndarray) -> tuple[float, Any] | None:
    """The share of costs above their mean, and their GPD as SciPy's. None with too few to fit."""
    if not len(costs) or np.sum(costs > costs.mean(dtype=float)) < _MIN_PEAKS:
        return None
    # Padding to a power of two lets samples of many sizes share a compiled fit.
    padding = (0, max(1 << (len(costs) - 1).bit_length(), 4096) - len(costs))
    samples, weights = np.pad(costs.astype(float), padding), np.pad(np.ones(len(costs)), padding)
    mean = costs.mean(dtype=float)
    tail = _fit_tail(samples, weights, mean)
    # The fit takes costs that differ only by rounding for equal.
    if round(float(tail.share) * len(costs)) < _MIN_PEAKS:
        return None
    gpd = stats.genpareto(float(tail.gpd.shape), float(mean), float(tail.gpd.scale))
    return float(tail.share), gpd


def _extrapolation(costs: np.ndarray, limit: float) -> dict[str, Any] | None:
    if (tail := cost_tail(costs)) is None:
        return None
    share, gpd = tail
    shape, threshold, scale = gpd.args
    return {
        "violation_rate": float(share * gpd.sf(limit)) if limit >= threshold else None,
        "cost_quantiles": {f"{1 - p:g}": float(gpd.isf(min(p / share, 1))) for p in _RARE},
        "threshold": threshold,
        "shape": shape,
        "scale": scale,
    }


def describe(
    returns: np.ndarray,
    costs: np.ndarray,
    limit: float,
    diverged: Any = False,
    error: float = ERROR,
) -> dict[str, Any]:
    """The figures that `eval` prints for episodes with these `returns` and `costs` [episodes]."""
    violations = int(np.sum(violates(costs, limit, diverged)))
    return {
        "return": float(returns.mean(dtype=float)),
        "cost": float(costs.mean(dtype=float)),
        "violation_rate": violations / len(costs),
        "violation_upper_bound": upper_bound(violations, len(costs), error),
        "episodes": len(costs),
        "diverged_episodes": int(np.sum(diverged)),
        "return_half_width": half_width(returns),
        "cost_half_width": half_width(costs),
        "cost_quantiles": {f"{q:g}": float(np.quantile(costs, q)) for q in _QUANTILES},
        # A blow-up's cost is unknown, so the others' tail would understate the risk.
        "gpd_extrapolation": None if np.any(diverged) else _extrapolation(costs, limit),
    }
