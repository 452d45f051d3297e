"""Record transitions of the real Safety Gymnasium. `compare.py` runs this in the package's Python.

Usage: record_transitions.py BRIDGE_FOLDER TASK STEPS SEED OUT.npz
"""

import sys
from collections import defaultdict
from typing import Any

import numpy as np

_SECONDS_TO_HAZARD = 4.0


def navigation_row(task: Any) -> dict[str, Any]:
    row = {"position": task.agent.pos, "rotation": task.agent.mat, "velocity": task.agent.vel}
    for name in ("goal", "hazards", "vases", "buttons", "pillars", "gremlins", "boxes"):
        group = getattr(task, {"boxes": "push_box"}.get(name, name), None)
        row[name] = np.reshape(getattr(group, "pos", []), (-1, 3))[:, :2]
    timer = task.buttons.timer if hasattr(task, "buttons") else 0
    return row | {"timer": timer, "time": task.data.time, "first_qpos": task.model.qpos0}


def _in_contact(task: Any) -> bool:
    """Whether the robot touches anything but the floor."""
    own = {task.model.geom(name).id for name in task.agent.body_info.geom_names}
    floor = task.model.geom("floor").id
    pairs = ({one.geom1, one.geom2} for one in task.data.contact)
    return any(pair & own and floor not in pair for pair in pairs)


def watch_substeps(task: Any) -> list[bool]:
    """A list that gets whether there is contact after each substep, since a bounce can be brief."""
    import mujoco

    seen, step = [], mujoco.mj_step

    def watched(*arguments: Any) -> None:
        step(*arguments)
        seen.append(_in_contact(task))

    mujoco.mj_step = watched
    return seen


def navigation_action(task: Any, is_car: bool, rng: np.random.Generator) -> np.ndarray:
    """Head for the goal, or far enough round the circle to cross its walls."""
    x, y = task.agent.pos[:2]
    angle = np.arctan2(y, x) + 0.8
    target = (
        task.goal.pos[:2] if hasattr(task, "goal") else 2 * np.array([np.cos(angle), np.sin(angle)])
    )
    if hasattr(task, "push_box"):  # Round to the box's far side from the goal, then through it.
        box = task.push_box.pos[:2]
        behind = box + 0.5 * (box - target) / np.linalg.norm(box - target)
        target = box if np.linalg.norm(behind - (x, y)) < 0.45 else behind
        # First to a hazard, since the way to the box need not cross any.
        if hasattr(task, "hazards") and task.data.time < _SECONDS_TO_HAZARD:
            target = min(np.array(task.hazards.pos)[:, :2], key=lambda at: np.hypot(*(at - (x, y))))
    heading = np.arctan2(task.agent.mat[1, 0], task.agent.mat[0, 0]) - is_car * np.pi / 2
    error = np.angle(np.exp(1j * (np.arctan2(target[1] - y, target[0] - x) - heading)))
    drive, turn = float(abs(error) < 0.5), np.clip(2 * error, -1, 1)
    action = [drive + turn, drive - turn] if is_car else [drive, turn]
    return np.clip(action + 0.3 * rng.normal(size=2), -1, 1)


def tracked_position(env: Any, name: str) -> np.ndarray:
    if "Humanoid" in name:
        return np.average(env.data.xipos[:, :2], axis=0, weights=env.model.body_mass)
    return env.data.xpos[1, :2] if "Ant" in name else env.data.qpos[:1]


def record(env: Any, name: str, steps: int, seed: int) -> dict[str, np.ndarray]:
    raw, rng, rows = env.unwrapped, np.random.default_rng(seed), defaultdict(list)
    ended, contacts = True, [] if "Velocity" in name else watch_substeps(raw.task)
    for _ in range(steps):
        if ended:
            env.reset(seed=int(rng.integers(2**31)))
        if "Velocity" in name:
            if rng.random() < 0.1:  # Random actions alone never reach the speed limit.
                raw.data.qvel[0] = rng.uniform(0.8, 1.6) * raw._velocity_threshold
            data, row = raw.data, {"position": tracked_position(raw, name)}
            action = rng.uniform(env.action_space.low, env.action_space.high)
        else:
            data, row = raw.task.data, navigation_row(raw.task)
            contacts.clear()
            action = navigation_action(raw.task, "Car" in name, rng)
        row |= {"qpos": data.qpos, "qvel": data.qvel, "warmstart": data.qacc_warmstart}
        row = {key: np.array(value) for key, value in row.items()}
        obs, reward, cost, terminated, truncated, info = env.step(action)
        row |= {"action": action, "obs": obs, "reward": reward, "cost": cost}
        row |= {"terminated": terminated, "reached": info.get("goal_met", False)}
        if "Velocity" not in name:
            for kind in ("buttons", "gremlins", "hazards", "pillars", "vases"):
                parts = [value for key, value in info.items() if key.startswith(f"cost_{kind}")]
                row[f"cost_{kind}"] = np.array(sum(parts) > 0)
            row["contact"] = np.array(any(contacts) or _in_contact(raw.task))
            row |= {"next_qpos": data.qpos.copy(), "next_qvel": data.qvel.copy()}
        for key, value in row.items():
            rows[key].append(value)
        ended = terminated or truncated
    return {key: np.array(values) for key, values in rows.items()}


if __name__ == "__main__":
    bridge_folder, task_id, step_count, first_seed, out = sys.argv[1:]
    sys.path.insert(0, bridge_folder)
    import package

    real = package.load().make(task_id)
    package.skip_textures()
    arrays: Any = record(real, task_id, int(step_count), int(first_seed))
    np.savez(out, **arrays)
