"""One-step errors of each fast back end against the real Safety Gymnasium."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.tasks.backends import safety_gymnasium as bridge
from evo_jax.tasks.backends.jax.env import PlanarEnv
from evo_jax.tasks.backends.safety_gymnasium.interpreter import find_interpreter
from evo_jax.tasks.catalog import FAST_TASKS
from evo_jax.tasks.navigation import NAVIGATION_TASKS
from evo_jax.tasks.senses import LIDAR_BINS, SENSOR_SIZES
from evo_jax.tasks.velocity import VELOCITY_TASKS
from experiments import extras
from experiments.fidelity.states import Recording, disturbed, navigation_simulator, planar_state

STEPS, SEED = 1000, 0
BACKENDS = ["jax", "mujoco", "brax"]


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


def _planar(task: str, real: Recording) -> tuple[Any, ...]:
    scene = NAVIGATION_TASKS[task]
    return jax.jit(jax.vmap(PlanarEnv(scene).step))(planar_state(scene, real), real["action"])[1:]


def _mujoco(task: str, real: Recording) -> tuple[Any, ...]:
    from evo_jax.tasks.backends.mujoco.velocity import VelocitySimulator

    if task in NAVIGATION_TASKS:
        simulator = navigation_simulator(NAVIGATION_TASKS[task], real)
    else:
        simulator = VelocitySimulator(VELOCITY_TASKS[task])
        simulator.allocate(len(real["obs"]))
        simulator.position[:], batch = real["position"], simulator.batch
        batch.qpos, batch.qvel, batch.qacc_warmstart = real["qpos"], real["qvel"], real["warmstart"]
    return simulator.step(real["action"].astype(float))[:4]


def _brax(task: str, real: Recording) -> tuple[Any, ...]:
    from evo_jax.tasks.backends.brax.velocity import BraxVelocityEnv, State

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
    contact: np.ndarray  # The robot touched an object, or one that it had touched still moved.


def compare(task: str, backend: str, real: Recording) -> Errors:
    """Take one step from each recorded state."""
    stepper = {"jax": _planar, "mujoco": _mujoco, "brax": _brax}[backend]
    obs, reward, cost, terminated = map(np.asarray, stepper(task, real))
    errors, contact = np.abs(obs - real["obs"]), np.zeros(len(obs), bool)
    if scene := NAVIGATION_TASKS.get(task):
        # The next goal is drawn at random, so its lidar cannot be compared.
        start = SENSOR_SIZES[scene.robot] + LIDAR_BINS * scene.lidar_index("goal")
        errors[real["reached"], start : start + LIDAR_BINS] = 0.0
        contact = disturbed(scene, real)
    same = (cost == real["cost"], terminated == real["terminated"])
    return Errors(errors.max(axis=1), np.abs(reward - real["reward"]), *same, contact)


def _cells(errors: Errors, real: Recording, steps: np.ndarray) -> list[str]:
    cells = [f"{np.quantile(e[steps], q):.0e}" for e in errors[:2] for q in (0.5, 0.99)]
    cells += [f"{same[steps].mean():.1%}" for same in errors[2:4]]
    return [str(steps.sum()), *cells, f"{real['cost'][steps].sum():.0f}"]


def main(backends: list[str], tasks: list[str]) -> None:
    extras.check(*backends)
    print(
        "| task | back end | contact | steps | observation, median | 99th percentile "
        "| reward, median | 99th percentile | same cost | same termination | costly steps |"
    )
    print("| --- " * 11 + "|")
    for task in tasks:
        # Car on `jax` is a fit with noise of its own, so only transfer can judge it.
        chosen = [b for b in FAST_TASKS[task] if b in backends and (b != "jax" or "Point" in task)]
        real = record(task) if chosen else {}
        for backend in chosen:
            with jax.enable_x64(backend != "brax"):
                errors = compare(task, backend, real)
            for touching, steps in (("", ~errors.contact), ("yes", errors.contact)):
                if steps.any():
                    cells = [task.removeprefix("Safety")[:-3], backend, touching]
                    print(f"| {' | '.join(cells + _cells(errors, real, steps))} |", flush=True)
