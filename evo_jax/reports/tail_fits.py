"""How well a generalized Pareto distribution (GPD) fits the costs, and how stable the fit is."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from evo_jax.reports.series import Series
from evo_jax.reports.tables import across_seeds
from evo_jax.verdicts.statistics import cost_tail

FIT_COLUMNS = ("tail_shape", "tail_scale", "margin")


class TailFits(NamedTuple):
    """The episode costs above the mean, and two models of them.

    Attributes:
        peaks: Those costs, sorted, [peaks].
        share: The fraction of episodes whose cost is above the mean.
        models: SciPy distributions, under the names "GPD" and "Gaussian".
    """

    peaks: np.ndarray
    share: float
    models: dict[str, Any]

    def distance(self, model: str) -> float:
        """Return the Kolmogorov-Smirnov distance between the peaks and the `model` of this name."""
        return float(stats.ks_1samp(self.peaks, self.models[model].cdf).statistic)


def tail_fits(episodes: pd.DataFrame) -> TailFits | None:
    """Fit both models to the `cost` column of `episodes`. Return None if there are too few peaks.

    Both are fitted to the same peaks, by maximum likelihood. The Gaussian is a half-normal.
    """
    costs = episodes["cost"].to_numpy()
    if (tail := cost_tail(costs)) is None:
        return None
    (share, gpd), mean = tail, costs.mean()
    peaks = np.sort(costs[costs > mean])
    rival = stats.halfnorm(mean, np.sqrt(np.mean((peaks - mean) ** 2)))
    return TailFits(peaks, share, {"GPD": gpd, "Gaussian": rival})


def tails(task: list[Series]) -> pd.DataFrame:
    """Return each series' GPD and both models' distances, for the last fifth of training."""
    rows = []
    for series in task:
        row = series.identity
        if fits := tail_fits(series.table("final_episodes")):
            shape, threshold, scale = fits.models["GPD"].args
            row |= {"peaks": len(fits.peaks), "threshold": threshold, "shape": shape}
            row |= {"scale": scale} | {f"ks_{m.lower()}": fits.distance(m) for m in fits.models}
        rows.append(row)
    return pd.DataFrame(rows)


def fit_spreads(task: list[Series]) -> pd.DataFrame:
    """Return how much the tail fit varies between epochs, for each series that logs one.

    The values are the standard deviations of its shape, scale and margin over the last fifth of
    training, averaged over seeds.
    """
    rows = []
    for series in task:
        if set(FIT_COLUMNS) <= set(series.first.metrics):
            stds = series.table("final_metrics").groupby("seed")[list(FIT_COLUMNS)].std()
            rows.append(across_seeds(series, stds.add_suffix("_sd")))
    return pd.DataFrame(rows)
