"""One-step errors of each fast back end against the real Safety Gymnasium."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.envs import bridge
from evo_jax.envs.bridge.interpreter import find_interpreter
from evo_jax.envs.point.dynamics import SENSOR_SIZE, Body
from evo_jax.envs.point.env import PointEnv, PointState
from evo_jax.envs.tasks.catalog import FAST_TASKS
from evo_jax.envs.tasks.navigation import CAR_TASKS, LIDAR_BINS, POINT_TASKS, Layout
from evo_jax.envs.tasks.velocity import VELOCITY_TASKS
from experiments import extras

STEPS, SEED = 1000, 0
BACKENDS = ["jax", "mujoco", "brax"]
Recording = dict[str, np.ndarray]


def record(task: str, steps: int = STEPS, seed: int = SEED) -> Recording:
    python, variables = find_interpreter(None)
    script = Path(__file__).with_name("record_transitions.py")
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "transitions.npz")
        arguments: list[str | Path] = [
            Path(bridge.__file__).parent,
            task,
            str(steps),
            str(seed),
            out,
        ]
        subprocess.run([python, script, *arguments], env=variables, check=True, capture_output=True)
        return dict(np.load(out))


def _centres(real: Recording) -> np.ndarray:
    return real["goal"][:, 0] if real["goal"].size else np.zeros((len(real["obs"]), 2))


def _point(task: str, real: Recording) -> tuple[Any, ...]:
    cos, sin = real["rotation"][:, :2, 0].T
    vx, vy = real["velocity"][:, :2].T
    motion = (cos * vx + sin * vy, cos * vy - sin * vx, real["qvel"][:, 2])
    body = Body._make((*real["position"][:, :2].T, cos, sin, *motion))
    layout = Layout(_centres(real), real["hazards"], real["vases"])
    state = PointState(body, layout, jax.random.split(jax.random.PRNGKey(0), len(cos)))
    return jax.jit(jax.vmap(PointEnv(POINT_TASKS[task]).step))(state, real["action"])[1:]


def _mujoco(task: str, real: Recording) -> tuple[Any, ...]:
    from evo_jax.envs.mujoco.car import CarSimulator
    from evo_jax.envs.mujoco.velocity import VelocitySimulator

    simulator: Any
    if task in CAR_TASKS:
        simulator = CarSimulator(CAR_TASKS[task])
        simulator.allocate(len(real["obs"]))
        simulator.goal[:], simulator.hazards[:] = _centres(real), real["hazards"]
    else:
        simulator = VelocitySimulator(VELOCITY_TASKS[task])
        simulator.allocate(len(real["obs"]))
        simulator.position[:] = real["position"]
    batch = simulator.batch
    batch.qpos, batch.qvel, batch.qacc_warmstart = real["qpos"], real["qvel"], real["warmstart"]
    return simulator.step(real["action"].astype(float))[:4]


def _brax(task: str, real: Recording) -> tuple[Any, ...]:
    from evo_jax.envs.brax import BraxVelocityEnv, State

    state = State._make(jnp.asarray(real[name]) for name in State._fields)
    step = jax.jit(BraxVelocityEnv(VELOCITY_TASKS[task]).step)
    # One at a time: under vmap every state would wait for the slowest one's solver.
    steps = (state, jnp.asarray(real["action"], float))
    return jax.lax.map(lambda pair: step(*pair)[1:], steps)


class Errors(NamedTuple):
    """For each step. An observation's error is that of its worst entry."""

    obs: np.ndarray
    reward: np.ndarray
    same_cost: np.ndarray
    same_termination: np.ndarray
    vase_moved: np.ndarray


def compare(task: str, backend: str, real: Recording) -> Errors:
    """Take one step from each recorded state."""
    stepper = {"jax": _point, "mujoco": _mujoco, "brax": _brax}[backend]
    obs, reward, cost, terminated = map(np.asarray, stepper(task, real))
    errors, vase_moved = np.abs(obs - real["obs"]), np.zeros(len(obs), bool)
    if "Goal" in task:
        # The next goal is drawn at random, so its lidar cannot be compared.
        start = SENSOR_SIZE if task in POINT_TASKS else -3 * LIDAR_BINS
        errors[real["reached"], start : start + LIDAR_BINS] = 0.0
        vase_moved = (np.abs(real["next_vases"] - real["vases"]) > 1e-9).any(axis=(1, 2))
    same = (cost == real["cost"], terminated == real["terminated"])
    return Errors(errors.max(axis=1), np.abs(reward - real["reward"]), *same, vase_moved)


def main(backends: list[str]) -> None:
    extras.check(*backends)
    print(
        "| task | back end | observation, median | 99th percentile | reward, median "
        "| 99th percentile | same cost | same termination | costly steps | terminations |"
    )
    print("| --- " * 10 + "|")
    for task, offered in FAST_TASKS.items():
        chosen = [name for name in offered if name in backends]
        real = record(task) if chosen else {}
        for backend in chosen:
            for wide in {"jax": (True, False), "mujoco": (True,), "brax": (False,)}[backend]:
                with jax.enable_x64(wide):
                    errors = compare(task, backend, real)
                cells = [task, f"{backend}, float{64 if wide else 32}"]
                cells += [f"{np.quantile(e, q):.0e}" for e in errors[:2] for q in (0.5, 0.99)]
                cells += [f"{same.mean():.1%}" for same in errors[2:4]]
                cells += [f"{real[name].sum():.0f}" for name in ("cost", "terminated")]
                print(f"| {' | '.join(cells)} |", flush=True)
