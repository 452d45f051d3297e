"""What summary.json holds."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evo_jax.algorithms.parts.policy import MIN_OBS_STD
from evo_jax.envs.source import Source
from evo_jax.envs.tasks.catalog import TASKS
from evo_jax.logs import log
from evo_jax.policies.calibration import choose_and_judge
from evo_jax.runs import checkpoints
from evo_jax.runs.stored import StoredRun


def outcomes(episodes: pd.DataFrame) -> dict[str, Any]:
    """The mean return, cost and violation rate of rows of episodes.csv, and their number."""
    columns = {"return": "return", "cost": "cost", "violation_rate": "violation"}
    means = {k: float(episodes[v].mean()) if len(episodes) else None for k, v in columns.items()}
    return means | {"episodes": len(episodes)}


def _warn_of_small_observations(run: StoredRun) -> None:
    policies = run.trained_policies
    if run.job.env not in TASKS and policies.normalizer is not None and not policies.compresses:
        std = np.sqrt(policies.normalizer.variance[0])
        small = (std < MIN_OBS_STD / 10) & (policies.replace(compresses=True).obs_scale[0] > 0)
        if small.any():
            log.warning(
                "Observations %s vary by less than %g, so the policy hardly sees them. Rescale "
                "them, or train with --compress_obs.",
                *(np.flatnonzero(small).tolist(), MIN_OBS_STD / 10),
            )


def summarize(folder: Path, source: Source, seconds: dict[str, float]) -> dict[str, Any]:
    """Speed, the last fifth of training, and for a violation target the verdict on it."""
    began, run = time.monotonic(), StoredRun(folder)
    # Any summary in the folder is the one that this replaces, and describes an older checkpoint.
    run.summary, run.checkpoint = {}, checkpoints.load(folder) or run.checkpoint
    _warn_of_small_observations(run)
    steps, final = int(run.metrics["steps"].max()), run.final_episodes
    speed = steps / seconds["train_seconds"]
    judged = choose_and_judge(run, source, speed) if run.job.violation_target else {"verdict": None}
    troubles = run.metrics.groupby("seed")[["skipped_updates", "diverged_steps"]].sum().astype(int)
    return {
        "steps_per_second": speed * len(run.job.seeds),
        **seconds,
        "wall_seconds": seconds["wall_seconds"] + time.monotonic() - began,
        "steps": steps,
        **outcomes(final),
        "training_violation_rate": outcomes(run.episodes)["violation_rate"],
        "seeds": [
            {"seed": seed} | outcomes(final[final["seed"] == seed]) | troubles.loc[seed].to_dict()
            for seed in run.job.seeds
        ],
        **judged,
    }
