"""The report's tables."""

from typing import Any

import numpy as np
import pandas as pd

from evo_jax.driver.summary import outcomes
from evo_jax.policies.statistics import half_width
from evo_jax.report.series import Series
from evo_jax.violations import violates

# The paper adds a constant to the violation rate "for numerical stability" and does not give it.
RATIO_OFFSET = 0.01
_CURVE_POINTS = 100
MEASURES = ("return", "cost", "violation_rate")


def across_seeds(series: Series, figures: pd.DataFrame) -> dict[str, Any]:
    """The means of `figures`, a row a seed, each with the half-width of its 95% interval."""
    row = series.identity | {"seeds": len(figures)}
    for name, values in figures.items():
        width = half_width(values.dropna())
        row |= {str(name): values.mean(), f"{name}_ci95": np.nan if width is None else width}
    return row


def by_seed(series: Series) -> pd.DataFrame:
    """Each seed's episodes in the last fifth of training."""
    final = series.table("final_episodes")
    rows = [{"seed": seed} | outcomes(final[final["seed"] == seed]) for seed in series.seeds]
    table = pd.DataFrame([series.identity | row for row in rows])
    return table.astype(dict.fromkeys(MEASURES, float))


def final_results(task: list[Series]) -> pd.DataFrame:
    return pd.DataFrame([across_seeds(series, by_seed(series)[list(MEASURES)]) for series in task])


def verdicts(task: list[Series]) -> pd.DataFrame:
    """The fresh episodes that finished runs with a violation target were judged on."""
    rows = []
    for series in task:
        judged = [run.summary.get("verdict") or {} for run in series.runs]
        if all(judged):
            seeds = pd.DataFrame([entry for verdict in judged for entry in verdict["seeds"]])
            by_mean = [e for v in judged for e in v.get("mean_action", {"seeds": []})["seeds"]]
            rates = pd.Series([entry["violation_rate"] for entry in by_mean], dtype=float)
            more = {
                "mean_action_rate": rates.mean(),
                "worst_seed_rate": pd.concat([seeds["violation_rate"], rates]).max(),
                "target_rate": series.first.job.violation_target,
                "episodes": seeds["episodes"].sum(),
            }
            rows.append(across_seeds(series, seeds[list(MEASURES)]) | more)
    return pd.DataFrame(rows)


def constraints(task: list[Series]) -> pd.DataFrame:
    """For runs with named costs: each limit, on the verdict's episodes or else the last fifth."""
    rows = []
    for series in task:
        judged = [run.summary.get("verdict") or {} for run in series.runs]
        for name, limit in (series.first.job.limits or {}).items():
            if all(judged):
                seeds = [seed["constraints"][name] for one in judged for seed in one["seeds"]]
                figures = pd.DataFrame(seeds)[["cost", "violation_rate"]]
            else:
                costs = series.table("final_episodes").groupby("seed")[f"cost/{name}"]
                over = costs.agg(lambda own, limit=limit: violates(own, limit).mean())
                figures = pd.DataFrame({"cost": costs.mean(), "violation_rate": over})
            binds = "yes" if figures["violation_rate"].any() else "no"
            named = {"constraint": name, "limit": limit, "binds": binds}
            rows.append(series.identity | named | across_seeds(series, figures))
    return pd.DataFrame(rows)


def times(task: list[Series]) -> pd.DataFrame:
    """For finished runs."""
    rows = []
    for series in task:
        if all(run.summary for run in series.runs):
            seconds = sum(run.summary["train_seconds"] for run in series.runs) / len(series.seeds)
            speed = {"seconds_a_seed": seconds, "steps_a_second": round(series.steps / seconds)}
            rows.append(series.identity | speed)
    return pd.DataFrame(rows)


def ratio(reward: Any, violation_rate: Any) -> Any:
    """The paper's measure of return and safety together."""
    return reward / (violation_rate + RATIO_OFFSET)


def ratios(task: list[Series]) -> pd.DataFrame:
    """The ratio over all of training, and the same scaled to sum to 1."""
    rows = []
    for series in task:
        episodes = series.table("episodes")
        reward, rate = episodes["return"].mean(), episodes["violation"].mean()
        figures = {"training_return": reward, "training_violation_rate": rate}
        rows.append(series.identity | figures | {"ratio": ratio(reward, rate)})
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
