"""Our simulators, in the states that were recorded from the real package's navigation tasks."""

from typing import Any

import jax
import numpy as np

from evo_jax.tasks.backends.jax import contact, point
from evo_jax.tasks.backends.jax.env import PlanarState
from evo_jax.tasks.navigation import Navigation
from evo_jax.tasks.scene import Layout

Recording = dict[str, np.ndarray]


def _movers(task: Navigation, values: np.ndarray, width: int) -> np.ndarray:
    """Their free joints, which come last."""
    count = task.movers.number if task.movers else 0
    return values[:, values.shape[1] - count * width :].reshape(len(values), count, width)


def _turns(joints: np.ndarray) -> np.ndarray:
    """The angle of the most level of a body's axes, which serves for a cube on any face."""
    w, x, y, z = np.moveaxis(joints[..., 3:], -1, 0)
    first = np.arctan2(2 * (x * y + w * z), 1 - 2 * (y * y + z * z))
    second = np.arctan2(1 - 2 * (x * x + z * z), 2 * (x * y - w * z)) - np.pi / 2
    return np.where(np.abs(x * z - w * y) < 0.35, first, second)


def _layout(task: Navigation, real: Recording) -> Layout:
    goal = real["goal"][:, 0] if real["goal"].size else np.zeros((len(real["obs"]), 2))
    places = {name: real[name] for name in ("hazards", "vases", *(g.kind for g in task.groups))}
    timer = real["timer"].astype(float) if task.group("buttons") else None
    return Layout(**places | {"goal": goal}, timer=timer)


def disturbed(task: Navigation, real: Recording) -> np.ndarray:
    """Steps in which the robot touches an object, or one has not settled."""
    speeds = np.abs([_movers(task, real[name], 6) for name in ("qvel", "next_qvel")])
    # A gremlin always slides, and every mover sinks a little at first. Only a push turns one.
    return real["contact"] | (speeds[..., 3:].max(axis=(0, 2, 3), initial=0) > 1e-7)


def planar_state(task: Navigation, real: Recording) -> PlanarState:
    cos, sin = real["rotation"][:, :2, 0].T
    vx, vy = real["velocity"][:, :2].T
    velocity = (cos * vx + sin * vy, cos * vy - sin * vx, real["qvel"][:, 2])
    body = point.Body._make((*real["position"][:, :2].T, cos, sin, *velocity))
    layout, motion = _layout(task, real), None
    if task.needs_contact:
        joints, homes = (_movers(task, real[name], 7) for name in ("qpos", "first_qpos"))
        height = joints[:, 0, 2] if task.group("boxes") else None
        layout = layout._replace(turns=_turns(joints), box_height=height)
        velocities = _movers(task, real["qvel"], 6)[..., [0, 1, 5]]
        motion = contact.Motion._make(
            (velocities, homes[..., :2], real["time"], np.zeros((len(cos), 2)))
        )
    return PlanarState(body, layout, jax.random.split(jax.random.PRNGKey(0), len(cos)), motion)


def navigation_simulator(task: Navigation, real: Recording) -> Any:
    from evo_jax.tasks.backends.mujoco.navigation import NavigationSimulator

    simulator, first = NavigationSimulator(task), _movers(task, real["first_qpos"], 7)
    simulator.allocate(len(first))
    placed = {task.movers.kind: first[..., :2]} if task.movers else {}
    simulator.placed = jax.tree.map(
        np.array, _layout(task, real)._replace(turns=_turns(first), **placed)
    )
    simulator.pin()
    batch = simulator.batch
    batch.qpos, batch.qvel, batch.qacc_warmstart = real["qpos"], real["qvel"], real["warmstart"]
    batch.time = real["time"].reshape(batch.time.shape)
    if task.robot == "Point":  # The package's joints start from the robot's first pose.
        heading = np.arctan2(real["rotation"][:, 1, 0], real["rotation"][:, 0, 0])
        batch.qpos[:, :3] = np.column_stack([real["position"][:, :2], heading])
        batch.qvel[:, :2] = real["velocity"][:, :2]
    return simulator
