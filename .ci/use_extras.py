"""Uses each light extra once, in the current folder. `check-install` runs it on their floors."""

import dataclasses
import logging
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import onnx
from PIL import Image

import evo_jax
from evo_jax.commands.filming.film import Film


@dataclasses.dataclass
class Prices:
    """A worker gets this class by value, as it would from a notebook."""

    cost: float = 1.0


class Costed(gymnasium.Wrapper):
    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        *outcome, _ = self.env.step(action)
        return *outcome, dataclasses.asdict(Prices())


def train_in_workers_with_tracking() -> evo_jax.Run:
    os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", WANDB_CACHE_DIR="cache")
    logging.getLogger("evo_jax").addHandler(logging.FileHandler("log", encoding="utf-8"))
    run = evo_jax.train(
        env=lambda: Costed(gymnasium.make("Pendulum-v1")),
        algo="ppo",
        cost_limit=25,
        out="pendulum",
        total_steps=400,
        steps_per_epoch=400,
        num_envs=2,
        workers=2,
        wandb_project="floor",
    )
    assert run.episodes["cost"].tolist() == [200, 200]
    # A tracker that fails only warns.
    assert "Weights & Biases failed" not in Path("log").read_text(encoding="utf-8")
    assert any(run.path.glob("wandb/offline-*/*.wandb"))
    return run


def submit_to_a_stand_in_for_slurm() -> None:
    scripts = {"sbatch": 'cp "$1" submitted; echo Submitted batch job 7', "squeue": "", "srun": ""}
    Path("bin").mkdir()
    for name, script in scripts.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    Path("sweep.toml").write_text('[grid]\nalgo = ["ppo"]')
    command = [sys.executable, "-m", "evo_jax", "sweep", "sweep.toml", "--out=sweep", "--slurm"]
    variables = os.environ | {"PATH": f"{Path('bin').absolute()}:{os.environ['PATH']}"}
    result = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    assert "its Slurm job ended first" in result.stderr, result.stderr  # The stand-in runs nothing.
    assert Path("submitted").read_text().count("--cpus-per-task=2") == 2


if __name__ == "__main__":
    Film([Image.new("RGB", (32, 32))] * 2, [0.0]).save("film.mp4")
    assert Path("film.mp4").stat().st_size
    train_in_workers_with_tracking().export("pendulum.onnx")
    onnx.checker.check_model("pendulum.onnx", full_check=True)
    submit_to_a_stand_in_for_slurm()
