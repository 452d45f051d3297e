"""Times episodes on Ray against local workers, and finds how many one driver can handle.

Usage: python -m experiments.benchmark.cluster
Starting Ray and the workers is left out, and is given apart.
"""

import logging
import os
import time
from typing import Any

import gymnasium
import numpy as np
import ray
from tqdm import tqdm

from evo_jax.commands.stages import arena_in, to_play
from evo_jax.controllers.python import PythonController
from evo_jax.episodes.ray_connection import without_usage_process
from evo_jax.tasks.task import Task
from experiments.benchmark import slow
from experiments.benchmark.measuring import header, row

_PLACES = 8


class Sleeper(gymnasium.Env):
    """An episode is one step, which only sleeps."""

    observation_space = action_space = gymnasium.spaces.Box(-2, 2, (1,))

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds

    def reset(self, **options: Any) -> tuple[Any, dict]:
        return np.zeros(1, np.float32), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        time.sleep(self._seconds)
        return np.zeros(1, np.float32), 0.0, True, False, {"cost": 0.0}


def _timed(episodes: int, controller: Any, **settings: Any) -> tuple[float, float, float]:
    """The seconds to start, the episodes a second, and this process's CPU seconds for each."""
    task, began = Task(**settings), time.monotonic()
    playing, bar = PythonController(controller, {}), tqdm(disable=True)
    with to_play(task, None, any_spaces=True) as source, arena_in(source, task) as arena:
        arena.play(playing, 0, range(episodes // 10), bar)
        started, used = time.monotonic(), time.process_time()
        arena.play(playing, 1, range(episodes), bar)
        speed = episodes / (time.monotonic() - started)
        return started - began, speed, (time.process_time() - used) / episodes


def main() -> None:
    busy: Any = {"env": "experiments.benchmark.slow:make", "workers": 2}
    busy["env_kwargs"] = {"seconds": 1e-3, "steps": 50}
    local, on_ray = _timed(600, slow.damp, **busy), _timed(600, slow.damp, ray="local", **busy)
    header("episodes of 50 ms", "seconds to start", "episodes a second", "share")
    row("`--workers=2`", *local[:2], "")
    row("`--ray=local`", *on_ray[:2], f"{on_ray[1] / local[1]:.0%}")

    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    with without_usage_process():
        ray.init("local", num_cpus=_PLACES, include_dashboard=False, logging_level=logging.ERROR)
    header(f"a sleep, in {_PLACES} places", "episodes a second", "ms of the driver's CPU for each")
    for seconds, episodes in ((0.5, 160), (0.001, 40_000)):
        sleeping = {
            "env": "experiments.benchmark.cluster:Sleeper",
            "env_kwargs": {"seconds": seconds},
        }
        _, speed, used = _timed(episodes, np.abs, ray="auto", **sleeping)
        row(f"{1e3 * seconds:g} ms", speed, 1e3 * used)


if __name__ == "__main__":
    main()
