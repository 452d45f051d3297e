"""How well the GPD describes a series' costs, and how steady its fit is in training."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from evo_jax.policies.statistics import cost_tail
from evo_jax.report.series import Series
from evo_jax.report.tables import across_seeds

FIT_COLUMNS = ("tail_shape", "tail_scale", "margin")


class TailFits(NamedTuple):
    """The costs above the mean, and two models of them as SciPy distributions."""

    peaks: np.ndarray
    share: float
    models: dict[str, Any]

    def distance(self, model: str) -> float:
        """The Kolmogorov-Smirnov distance between the peaks and a model."""
        return float(stats.ks_1samp(self.peaks, self.models[model].cdf).statistic)


def tail_fits(episodes: pd.DataFrame) -> TailFits | None:
    """The Gaussian is fitted to all costs, as WCSAC assumes."""
    costs = episodes["cost"].to_numpy()
    if (tail := cost_tail(costs)) is None:
        return None
    (share, gpd), mean = tail, costs.mean()
    models = {"GPD": gpd, "Gaussian": stats.halfnorm(mean, costs.std())}
    return TailFits(np.sort(costs[costs > mean]), share, models)


def tails(task: list[Series]) -> pd.DataFrame:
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
    """Each fitted figure's standard deviation over the epochs of the last fifth."""
    rows = []
    for series in task:
        if set(FIT_COLUMNS) <= set(series.first.metrics):
            spreads = series.table("final_metrics").groupby("seed")[list(FIT_COLUMNS)].std()
            rows.append(across_seeds(series, spreads.add_suffix("_sd")))
    return pd.DataFrame(rows)
