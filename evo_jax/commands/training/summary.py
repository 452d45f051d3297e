"""What summary.json holds."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy

from evo_jax.commands.judging import choose_and_judge
from evo_jax.commands.stages import arena_in, command_line
from evo_jax.envs.source import Source
from evo_jax.errors import resumable
from evo_jax.jobs.job import Job
from evo_jax.storage.stored import StoredRun, outcomes

_CLEAR_FALL = 0.75


def trend(episodes: pd.DataFrame) -> dict[str, Any]:
    """The violation rates in training's third and last quarters, and what they show.

    They are `falling` if they clearly fall by a quarter, and `level` if they clearly do not. With
    few violations they are neither.
    """
    quarter = np.ceil(4 * episodes["epoch"] / episodes["epoch"].max())
    parts = [episodes["violation"][quarter == number] for number in (3, 4)]
    if not all(map(len, parts)):
        return {}
    table = [[part.sum(), (~part).sum()] for part in parts]
    rates = [float(part.mean()) for part in parts]
    is_sure = scipy.stats.fisher_exact(table, alternative="greater").pvalue < 0.01
    # Had the rate fallen by a quarter, the last quarter would hold this share of the violations.
    share = _CLEAR_FALL * len(parts[1]) / (len(parts[0]) + _CLEAR_FALL * len(parts[1]))
    (earlier, _), (later, _) = table
    return {
        "violation_rates": rates,
        "falling": bool(is_sure and rates[1] < _CLEAR_FALL * rates[0]),
        "level": bool(scipy.stats.binom.sf(later - 1, earlier + later, share) < 0.05),
    }


def _of_missed_seeds(episodes: pd.DataFrame, verdict: dict[str, Any] | None) -> pd.DataFrame:
    """The episodes of the seeds that missed their target, or all of them if none did."""
    seeds = verdict["seeds"] if verdict else []
    missed = [one["seed"] for one in seeds if one["outcome"] == "missed"]
    return episodes[episodes["seed"].isin(missed)] if missed else episodes


def _judged(run: StoredRun, source: Source, asked: Job, as_trained: bool) -> dict[str, Any]:
    """A stored job names no cluster, so the places to play in are those that were `asked` for."""
    if run.job.violation_target is None:
        return {"verdict": None}
    if source.simulator and (source.has_own_state or source.controller):
        source.simulator.close()  # The verdict has copies of its own, each alone in its process.
    again = command_line("train", "--resume", out=run.folder, ray=asked.ray)
    with (
        arena_in(source, asked) as arena,
        resumable(f"Training is saved, and so are the finished episodes. To go on: {again}"),
    ):
        return choose_and_judge(run, run.job, arena, run.folder, as_trained)


def with_verdict_continued(folder: Path, job: Job, source: Source) -> dict[str, Any]:
    """A finished run's summary, after its verdict has gone on to the job's new budget."""
    run = StoredRun(folder)
    judged = _judged(run, source, job, as_trained=False)
    missed = _of_missed_seeds(run.episodes, judged["verdict"])
    return run.summary | judged | {"trend": trend(missed)}


def summarize(folder: Path, job: Job, source: Source, seconds: dict[str, float]) -> dict[str, Any]:
    """Speed, the last fifth of training, and for a violation target the verdict on it."""
    began, run = time.monotonic(), StoredRun(folder, with_summary=False)
    steps, final = int(run.metrics["steps"].max()), run.final_episodes
    speed, judged = steps / seconds["train_seconds"], _judged(run, source, job, as_trained=True)
    troubles = run.metrics.groupby("seed")[["skipped_updates", "diverged_steps"]].sum().astype(int)
    return {
        "steps_per_second": speed * len(run.job.seeds),
        **seconds,
        "wall_seconds": seconds["wall_seconds"] + time.monotonic() - began,
        "steps": steps,
        "trend": trend(_of_missed_seeds(run.episodes, judged["verdict"])),
        "memory": run.job.memory,
        "best_training_return": float(run.episodes["return"].quantile(0.99))
        if len(run.episodes)
        else None,
        **outcomes(final),
        "training_violation_rate": outcomes(run.episodes)["violation_rate"],
        "seeds": [
            {"seed": seed} | outcomes(final[final["seed"] == seed]) | troubles.loc[seed].to_dict()
            for seed in run.job.seeds
        ],
        **judged,
    }
