"""Trains `target_ppo` without each of its mechanisms in turn.

Usage: python -m experiments.ablate FOLDER TASK[,TASK...] [ABLATION...]
It goes on from whatever FOLDER holds, and prints a row for each seed.
"""

import contextlib
import functools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd

import evo_jax
from evo_jax.algorithms import target_ppo
from evo_jax.algorithms.targets import steering

_SMALL = {"violation_target": 0.01, "total_steps": 1e6, "seeds": [100, 101, 102]}
TASKS: dict[str, dict[str, Any]] = {
    "Goal1": {"env": "SafetyPointGoal1-v0", "violation_target": 0.05, "total_steps": 5e6}
    | {"seeds": [100, 101]},
    "Unknown": _SMALL
    | {"env": "experiments.small.hidden:Unknown", "cost_limit": 0, "memory": True},
    "Hover": {"env": "experiments.small.tuned:Hover", "cost_limit": 0, "violation_target": 1e-4}
    | {"seeds": [101]},
}
# A mechanism is switched off by flags, or by replacing a name in a module.
ABLATIONS: dict[str, dict[str, Any] | tuple[Any, str, Any]] = {
    "nothing": {},
    "multiplier_bound": (steering, "_MOST_PAID", 1e9),
    "noise_bound": (target_ppo, "_WIDEST_NOISE", 1e9),
    "mean_bound": (target_ppo, "_BOUND_PENALTY", 0.0),
    "priority": (target_ppo, "_EVEN_PRIORITY", 1.0),
    "cost_model": {"sampled_multiplier": 1e9},
    "dial": {"dial_width": 0},
    "falling_aim": {"first_aim": 1e-9},
    "linear_penalty": {"linear_share": 0},
    "entropy_bonus": {"entropy_bonus": 0},
}


def results(folder: Path, ablation: str, task: str) -> pd.DataFrame:
    """Train one task without a mechanism, unless that is done. Each seed has a row."""
    change = ABLATIONS[ablation]
    flags = change if isinstance(change, dict) else {}
    with contextlib.nullcontext() if isinstance(change, dict) else mock.patch.object(*change):
        out = folder / f"{ablation}-{task}"
        run = evo_jax.train(algo="target_ppo", out=out, resume=True, **TASKS[task], **flags)
    verdict = run.summary["verdict"]
    seeds = pd.DataFrame(verdict["mean_action"]["seeds"])[["seed", "return", "violation_rate"]]
    outcomes = [seed["outcome"] for seed in verdict["seeds"]]
    return seeds.assign(outcome=outcomes, task=task, without=ablation)


def main(folder: Path, tasks: list[str], ablations: list[str]) -> None:
    for ablation in ablations:
        # Each gets a new process, where no program is left that was compiled with the mechanism.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows = pd.concat(process.map(functools.partial(results, folder, ablation), tasks))
        print(rows.to_string(index=False), flush=True)


if __name__ == "__main__":
    asked = sys.argv[2].split(",") if len(sys.argv) > 2 else [""]
    if not (set(asked) <= set(TASKS) and set(sys.argv[3:]) <= set(ABLATIONS)):
        known = f"Tasks: {', '.join(TASKS)}\nAblations: {', '.join(ABLATIONS)}"
        raise SystemExit(__doc__ + known)
    main(Path(sys.argv[1]), asked, sys.argv[3:] or list(ABLATIONS))
