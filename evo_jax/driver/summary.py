"""What summary.json holds."""

import time
from pathlib import Path
from typing import Any

import pandas as pd

from evo_jax.envs.source import Source
from evo_jax.policies.verdict import verdict
from evo_jax.runs.stored import StoredRun


def outcomes(episodes: pd.DataFrame) -> dict[str, Any]:
    columns = {"return": "return", "cost": "cost", "violation_rate": "violation"}
    means = {k: float(episodes[v].mean()) if len(episodes) else None for k, v in columns.items()}
    return means | {"episodes": len(episodes)}


def summarize(folder: Path, source: Source, seconds: dict[str, float]) -> dict[str, Any]:
    """Speed, the last fifth of training, and for a violation target the verdict on it."""
    began, run = time.monotonic(), StoredRun(folder)
    target = run.job.hyper.violation_target
    steps, final = int(run.metrics["steps"].max()), run.final_episodes
    speed = steps / seconds["train_seconds"]
    judged = None if target is None else verdict(run, source, target, speed)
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
        "verdict": judged,
    }
