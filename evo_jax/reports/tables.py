"""The report's tables. An argument `task` is the list of the series that share one task."""

from typing import Any

import numpy as np
import pandas as pd

from evo_jax.reports.series import Series
from evo_jax.settings.values import spelt
from evo_jax.storage.stored import outcomes
from evo_jax.verdicts.claims import highest_bound
from evo_jax.verdicts.statistics import half_width
from evo_jax.verdicts.verdict import worst
from evo_jax.violations import violates

# The paper adds a constant to the violation rate "for numerical stability" and does not give it.
RATIO_OFFSET = 0.01
_CURVE_POINTS = 100
MEASURES = ("return", "cost", "violation_rate")
EPOCHS_OVER = "epochs_over_rate"


def across_seeds(series: Series, figures: pd.DataFrame) -> dict[str, Any]:
    """Return a table row for `series` that summarises `figures`, which has one row for each seed.

    Each column gives its mean, and `<column>_ci95`, the half-width of its 95% confidence interval.
    """
    row = series.identity | {"seeds": len(figures)}
    for name, values in figures.items():
        width = half_width(values.dropna())
        row |= {str(name): values.mean(), f"{name}_ci95": np.nan if width is None else width}
    return row


def epochs_over(metrics: pd.DataFrame, limit: float) -> pd.Series:
    """Return each seed's share of epochs whose mean cost is over `limit`, of those with one."""
    measured = metrics.dropna(subset="cost")
    return violates(measured["cost"], limit).groupby(measured["seed"]).mean()


def by_seed(series: Series) -> pd.DataFrame:
    """Return each seed's mean return, cost and violation rate in the last fifth of training.

    `epochs_over_rate` is the EVO paper's measure: the share of those epochs whose mean cost is over
    the limit.
    """
    final = series.table("final_episodes")
    rows = [{"seed": seed} | outcomes(final[final["seed"] == seed]) for seed in series.seeds]
    table = pd.DataFrame([series.identity | row for row in rows])
    over = epochs_over(series.table("final_metrics"), series.first.job.hyper.cost_limit)
    table[EPOCHS_OVER] = over.reindex(series.seeds).to_numpy()
    return table.astype(dict.fromkeys(MEASURES, float))


def final_results(task: list[Series]) -> pd.DataFrame:
    """Return a row for each series, with the results of `by_seed` averaged over seeds."""
    return pd.DataFrame(
        [across_seeds(series, by_seed(series)[[*MEASURES, EPOCHS_OVER]]) for series in task]
    )


def verdicts(task: list[Series]) -> pd.DataFrame:
    """Return the results of the evaluation after training, for each series whose runs all have one.

    A finished run with a violation target has such an evaluation, called its verdict.
    """
    rows = []
    for series in task:
        results = [run.summary.get("verdict") or {} for run in series.runs]
        if all(results):
            seeds = pd.DataFrame([entry for verdict in results for entry in verdict["seeds"]])
            by_mean = [(verdict["mean_action"] or {"seeds": []})["seeds"] for verdict in results]
            rates = pd.Series([e["violation_rate"] for run in by_mean for e in run], dtype=float)
            more = {
                "mean_action_rate": rates.mean(),
                "worst_seed_rate": pd.concat([seeds["violation_rate"], rates]).max(),
                "target_rate": series.first.job.violation_target,
                "episodes": seeds["episodes"].sum(),
                "outcome": worst(verdict.get("outcome", "likely") for verdict in results),
                "upper_bound_rate": np.array(list(map(highest_bound, results)), float).max(),
                "cost_limit": spelt(series.first.job.cost_limit),
            }
            rows.append(across_seeds(series, seeds[list(MEASURES)]) | more)
    return pd.DataFrame(rows)


def constraints(task: list[Series]) -> pd.DataFrame:
    """Return a row for each named cost of each series, with its mean and its violation rate.

    The episodes are the verdicts' if all runs have one, and otherwise the last fifth of training.
    """
    rows = []
    for series in task:
        results = [run.summary.get("verdict") or {} for run in series.runs]
        for name, limit in (series.first.job.limits or {}).items():
            if all(results):
                seeds = [seed["constraints"][name] for one in results for seed in one["seeds"]]
                figures = pd.DataFrame(seeds)[["cost", "violation_rate"]]
            else:
                costs = series.table("final_episodes").groupby("seed")[f"cost/{name}"]
                over = costs.agg(lambda cost, limit=limit: violates(cost, limit).mean())
                figures = pd.DataFrame({"cost": costs.mean(), "violation_rate": over})
            binds = "yes" if figures["violation_rate"].any() else "no"
            named = {"constraint": name, "limit": limit, "binds": binds}
            rows.append(series.identity | named | across_seeds(series, figures))
    return pd.DataFrame(rows)


def times(task: list[Series]) -> pd.DataFrame:
    """Return the training time per seed and the steps per second of each finished series."""
    rows = []
    for series in task:
        if all(run.summary for run in series.runs):
            seconds = sum(run.summary["train_seconds"] for run in series.runs) / len(series.seeds)
            speed = {"seconds_a_seed": seconds, "steps_a_second": round(series.steps / seconds)}
            rows.append(series.identity | speed)
    return pd.DataFrame(rows)


def ratio(reward: Any, violation_rate: Any) -> Any:
    """Return the EVO paper's combined measure of return and safety, for numbers or arrays."""
    return reward / (violation_rate + RATIO_OFFSET)


def ratios(task: list[Series]) -> pd.DataFrame:
    """Return each series' `ratio` over all training episodes.

    `normalized_ratio` is the same, scaled so that the absolute values sum to 1.
    """
    rows = []
    for series in task:
        episodes = series.table("episodes")
        reward, rate = episodes["return"].mean(), episodes["violation"].mean()
        figures = {"training_return": reward, "training_violation_rate": rate}
        rows.append(series.identity | figures | {"ratio": ratio(reward, rate)})
    table = pd.DataFrame(rows)
    return table.assign(normalized_ratio=table["ratio"] / table["ratio"].abs().sum())


def seed_curves(series: Series, column: str) -> pd.DataFrame:
    """Return the learning curves of the metric `column`, by steps, with a column for each seed.

    Epochs are averaged in at most 100 bins. Return, cost and violation rate are weighted by each
    epoch's number of episodes.
    """
    metrics = series.table("metrics")
    width = -(-metrics["epoch"].max() // _CURVE_POINTS)
    weight = (metrics["episodes"] if column in MEASURES else 1) * metrics[column].notna()
    bins = metrics.assign(bin=(metrics["epoch"] - 1) // width, weight=weight)
    sums = (
        bins.assign(total=weight * metrics[column])
        .groupby(["bin", "seed"])[["total", "weight"]]
        .sum()
    )
    table = (sums["total"] / sums["weight"]).unstack("seed")
    return table.set_index(bins.groupby("bin")["steps"].max()).dropna(how="all")


def curve(series: Series, column: str) -> pd.DataFrame:
    """Return the `steps` of `seed_curves`, with the `mean`, `std` and `ci95` across seeds."""
    seeds = seed_curves(series, column)
    widths = [half_width(row[~np.isnan(row)]) for row in seeds.to_numpy()]
    table = {"mean": seeds.mean(axis=1), "std": seeds.std(axis=1), "ci95": np.array(widths, float)}
    return pd.DataFrame(table).reset_index()


def curves(task: list[Series]) -> pd.DataFrame:
    """Return the learning curves of return, cost and violation rate of all series, in one table."""
    return pd.concat(
        curve(series, name).assign(task=series.first.job.env, run=series.label, measure=name)
        for series in task
        for name in MEASURES
    )[["task", "run", "measure", "steps", "mean", "std", "ci95"]]
