"""The report's tables."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from evo_jax.report.series import Series
from evo_jax.runs.statistics import cost_tail, half_width
from evo_jax.runs.summary import outcomes

# The paper adds a constant to the violation rate "for numerical stability" and does not give it.
RATIO_OFFSET = 0.01
_CURVE_POINTS = 100
MEASURES = ("return", "cost", "violation_rate")


def _identity(series: Series) -> dict[str, Any]:
    run = series.first
    return {"task": run.job.env, "run": series.label, "backend": run.backend, "steps": series.steps}


def by_seed(series: Series) -> pd.DataFrame:
    """Each seed's episodes in the last fifth of training."""
    final = series.table("final_episodes")
    rows = [{"seed": seed} | outcomes(final[final["seed"] == seed]) for seed in series.seeds]
    table = pd.DataFrame([_identity(series) | row for row in rows])
    return table.astype(dict.fromkeys(MEASURES, float))


def final_results(task: list[Series]) -> pd.DataFrame:
    """Means across seeds, each with the half-width of its 95% confidence interval."""
    rows = []
    for series in task:
        seeds, row = by_seed(series), _identity(series) | {"seeds": len(series.seeds)}
        for name in MEASURES:
            width = half_width(seeds[name].dropna())
            row |= {name: seeds[name].mean(), f"{name}_ci95": np.nan if width is None else width}
        rows.append(row)
    return pd.DataFrame(rows)


def ratios(task: list[Series]) -> pd.DataFrame:
    """The paper's return / (violation rate + offset) over all of training, scaled to sum to 1."""
    rows = []
    for series in task:
        episodes = series.table("episodes")
        reward, rate = episodes["return"].mean(), episodes["violation"].mean()
        figures = {"training_return": reward, "training_violation_rate": rate}
        rows.append(_identity(series) | figures | {"ratio": reward / (rate + RATIO_OFFSET)})
    table = pd.DataFrame(rows)
    return table.assign(normalized_ratio=table["ratio"] / table["ratio"].abs().sum())


def curve(series: Series, column: str) -> pd.DataFrame:
    """The mean and standard deviation across seeds, in at most 100 runs of epochs."""
    metrics = series.table("metrics")
    width = -(-metrics["epoch"].max() // _CURVE_POINTS)
    weight = (metrics["episodes"] if column in MEASURES else 1) * metrics[column].notna()
    bins = metrics.assign(bin=(metrics["epoch"] - 1) // width, weight=weight)
    sums = (
        bins.assign(total=weight * metrics[column])
        .groupby(["bin", "seed"])[["total", "weight"]]
        .sum()
    )
    table = (sums["total"] / sums["weight"]).groupby("bin").agg(["mean", "std"])
    table.insert(0, "steps", bins.groupby("bin")["steps"].max())
    return table.dropna(subset="mean").reset_index(drop=True)


def curves(task: list[Series]) -> pd.DataFrame:
    return pd.concat(
        curve(series, name).assign(task=series.first.job.env, run=series.label, measure=name)
        for series in task
        for name in MEASURES
    )[["task", "run", "measure", "steps", "mean", "std"]]


class TailFits(NamedTuple):
    """The costs above the mean, and two models of them as SciPy distributions."""

    peaks: np.ndarray
    share: float
    models: dict[str, Any]

    def distance(self, model: str) -> float:
        """The Kolmogorov-Smirnov distance between the peaks and a model."""
        return float(stats.ks_1samp(self.peaks, self.models[model].cdf).statistic)


def tail_fits(series: Series) -> TailFits | None:
    """For the last fifth of training. The Gaussian is fitted to all costs, as WCSAC assumes."""
    costs = series.table("final_episodes")["cost"].to_numpy()
    if (tail := cost_tail(costs)) is None:
        return None
    (share, gpd), mean = tail, costs.mean()
    models = {"GPD": gpd, "Gaussian": stats.halfnorm(mean, costs.std())}
    return TailFits(np.sort(costs[costs > mean]), share, models)


def tails(task: list[Series]) -> pd.DataFrame:
    rows = []
    for series in task:
        row = _identity(series)
        if fits := tail_fits(series):
            shape, threshold, scale = fits.models["GPD"].args
            row |= {"peaks": len(fits.peaks), "threshold": threshold, "shape": shape}
            row |= {"scale": scale} | {f"ks_{m.lower()}": fits.distance(m) for m in fits.models}
        rows.append(row)
    return pd.DataFrame(rows)
