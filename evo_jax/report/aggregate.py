"""Algorithms across tasks: interquartile means with stratified bootstrap intervals.

The method is that of Agarwal et al., "Deep RL at the Edge of the Statistical Precipice", 2021.
"""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import stats

from evo_jax.report.series import Series
from evo_jax.report.tables import by_seed

_RESAMPLES = 5000


def interquartile_mean(scores: list[np.ndarray]) -> tuple[float, float, float]:
    """The mean of the middle half of all tasks' `scores`, and its 95% percentile interval.

    Each resample draws every task's seeds anew, apart from the other tasks'.
    """
    rng = np.random.default_rng(0)
    drawn = np.hstack([rng.choice(task, (_RESAMPLES, len(task))) for task in scores])
    low, high = np.quantile(stats.trim_mean(drawn, 0.25, axis=1), [0.025, 0.975])
    if all(len(task) == 1 for task in scores):
        low = high = np.nan
    return float(stats.trim_mean(np.concatenate(scores), 0.25)), low, high


def across_tasks(tasks: dict[str, list[Series]]) -> pd.DataFrame:
    """A row for each series that ran on every task. Returns are on a scale for each task.

    There 1 is the best series' mean and 0 is 0. Where no mean is positive, 0 is the mean return
    of the first episodes of training.
    """
    scores: dict[str, list[pd.DataFrame]] = defaultdict(list)
    for task in tasks.values():
        seeds = [by_seed(series).dropna(subset="return") for series in task]
        best, zero = pd.Series([table["return"].mean() for table in seeds]).max(), 0.0
        if not best > 0:
            zero = np.mean([one.table("episodes")["return"].head(20).mean() for one in task])
        for series, table in zip(task, seeds, strict=True):
            scaled = (table["return"] - zero) / (abs(best - zero) or 1.0)
            scores[series.method] += [table.assign(scaled_return=scaled)] * bool(len(table))
    rows = []
    for method, tables in scores.items():
        if len(tasks) > 1 and sorted(table["task"].iloc[0] for table in tables) == sorted(tasks):
            row = {"run": method, "tasks": len(tasks), "seeds": sum(map(len, tables))}
            for name in ("scaled_return", "violation_rate"):
                figures = interquartile_mean([table[name].to_numpy() for table in tables])
                row |= dict(zip((name, f"{name}_low", f"{name}_high"), figures, strict=True))
            rows.append(row)
    return pd.DataFrame(rows)
