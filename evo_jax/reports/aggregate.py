"""Compares algorithms across tasks by interquartile means with stratified bootstrap intervals.

The method is that of Agarwal et al., "Deep RL at the Edge of the Statistical Precipice", 2021.
"""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import stats

from evo_jax.reports.series import Series
from evo_jax.reports.tables import by_seed

_RESAMPLES = 5000


def interquartile_mean(scores: list[np.ndarray]) -> tuple[float, float, float]:
    """Compute the mean of the middle half of all scores, with a 95% bootstrap interval.

    The bootstrap is stratified: it resamples each task's seeds separately, with replacement.

    Args:
        scores: One array [seeds] for each task.

    Returns:
        The interquartile mean, and the lower and upper ends of its percentile interval. The ends
        are NaN if every task has only one seed.
    """
    rng = np.random.default_rng(0)
    resampled = np.hstack([rng.choice(task, (_RESAMPLES, len(task))) for task in scores])
    low, high = np.quantile(stats.trim_mean(resampled, 0.25, axis=1), [0.025, 0.975])
    if all(len(task) == 1 for task in scores):
        low = high = np.nan
    return float(stats.trim_mean(np.concatenate(scores), 0.25)), low, high


def across_tasks(tasks: dict[str, list[Series]]) -> pd.DataFrame:
    """Aggregate each method's final return and violation rate over all tasks.

    Returns are normalised for each task, so that the best method's mean is 1 and a return of 0
    stays 0. If no method's mean is positive, the mean return of the first 20 training episodes is
    mapped to 0 instead.

    Args:
        tasks: The series to compare, by task id.

    Returns:
        A row for each method that has results on every task, with the interquartile mean and the
        interval of `scaled_return` and of `violation_rate`. It is empty if there is only one task.
    """
    scores: dict[str, list[pd.DataFrame]] = defaultdict(list)
    for task in tasks.values():
        seeds = [by_seed(series).dropna(subset="return") for series in task]
        best, zero = pd.Series([table["return"].mean() for table in seeds]).max(), 0.0
        if not best > 0:
            zero = np.mean([one.table("episodes")["return"].head(20).mean() for one in task])
        for series, table in zip(task, seeds, strict=True):
            scaled = (table["return"] - zero) / (abs(best - zero) or 1.0)
            scores[series.method] += [table.assign(scaled_return=scaled)] if len(table) else []
    rows = []
    for method, tables in scores.items():
        if len(tasks) > 1 and sorted(table["task"].iloc[0] for table in tables) == sorted(tasks):
            row = {"run": method, "tasks": len(tasks), "seeds": sum(map(len, tables))}
            for name in ("scaled_return", "violation_rate"):
                estimates = interquartile_mean([table[name].to_numpy() for table in tables])
                row |= dict(zip((name, f"{name}_low", f"{name}_high"), estimates, strict=True))
            rows.append(row)
    return pd.DataFrame(rows)
