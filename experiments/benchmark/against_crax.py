"""CRAX beside us on its own tasks, in an environment of their own.

The two run at the same time, on a core each, so that a slow spell of the machine falls on both.
CRAX restarts each environment from its first state, while we draw a new one.

On these tasks our epochs are a sixth to a quarter shorter with
XLA_FLAGS=--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000.
That slows our own tasks, so it is no default.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import psutil

from evo_jax.machine import cache_folder
from evo_jax.settings.values import spelt
from experiments.benchmark import crax_settings as settings
from experiments.benchmark.measuring import ROOT, header, row

_SCRIPT = "-m", "experiments.benchmark.crax_ppo_lag"


def _python() -> Path:
    home, uv = cache_folder() / "crax-0.1.0", [sys.executable, "-m", "uv", "--quiet"]
    subprocess.run([*uv, "venv", "--allow-existing", "--python", sys.executable, home], check=True)
    python = home / "bin" / "python"
    install = "pip", "install", "--compile-bytecode", "--python", python
    subprocess.run([*uv, *install, "crax-bench==0.1.0", "--editable", ROOT], check=True)
    return python


def _side_by_side(folder: str, *commands: tuple) -> list[tuple[float, str]]:
    """The seconds and the last line of output of each Python command, with an empty cache."""
    python = _python()

    def run(core: int, command: tuple) -> tuple[float, str]:
        os.sched_setaffinity(0, [core])  # Of this thread, and so of the process that it starts.
        variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/{core}"}
        began, options = time.monotonic(), {"cwd": ROOT, "env": variables, "text": True}
        output = subprocess.check_output([python, *command], **options)  # type: ignore[call-overload]
        return time.monotonic() - began, output.splitlines()[-1]

    with ThreadPoolExecutor(len(commands)) as pool:
        return list(pool.map(run, psutil.Process().cpu_affinity(), commands))


def _pace(metrics: Path, arrivals: list[float]) -> None:
    """Note when each epoch's row appears, but for the last, which comes with the one before."""
    while len(arrivals) < settings.STEPS // settings.EPOCH - 1:
        rows = metrics.read_bytes().count(b"\n") - 1 if metrics.exists() else 0
        arrivals += [time.monotonic()] * (rows - len(arrivals))
        time.sleep(0.02)


def speed(tasks: tuple[str, ...] = ("safe_goal_point", "safe_reacher")) -> None:
    """From a cold command to its end, and then the steps a second once it is under way."""
    header("task", "CRAX, seconds", "ours", "ratio", "CRAX, steps a second", "ours", "ratio")
    for task in tasks:
        with tempfile.TemporaryDirectory() as folder:
            flags: dict[str, Any] = {
                "algo": "ppo_lag",
                "env": "crax.envs:get_environment",
                "env_kwargs": {"env_name": task, "level": 1},
                "cost_limit": settings.LIMIT,
                "hidden_sizes": settings.HIDDEN_SIZES,
                "total_steps": settings.STEPS,
                "num_envs": settings.ENVS,
                "steps_per_epoch": settings.EPOCH,
                "minibatch_size": settings.MINIBATCH,
                "policy_passes": settings.PASSES,
                "critic_passes": settings.PASSES,
                "stop_kl": 1e9,
                "out": f"{folder}/run",
            }
            train = "-m", "evo_jax", *(f"--{name}={spelt(x)}" for name, x in flags.items())
            watched = Path(folder, "run", "metrics.csv"), (arrivals := list[float]())
            threading.Thread(target=_pace, args=watched, daemon=True).start()
            (theirs, pace), (ours, _) = _side_by_side(folder, (*_SCRIPT, "speed", task), train)
        later = arrivals[1 : settings.STEPS // settings.EPOCH - 1]
        own = settings.EPOCH * (len(later) - 1) / (later[-1] - later[0])
        row(task, theirs, ours, ours / theirs, float(pace), own, own / float(pace))


def learning() -> None:
    with tempfile.TemporaryDirectory() as folder:
        results = _side_by_side(folder, (*_SCRIPT, "theirs"), (*_SCRIPT, "ours"))
    header("on `safe_reacher`", "seed", *settings.FIGURES)
    for name, (_, line) in zip(("CRAX's PPO-Lagrangian", "EVO"), results, strict=True):
        for seed, figures in zip(settings.SEEDS, json.loads(line), strict=True):
            row(name, seed, *figures.values())
