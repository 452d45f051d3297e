"""A worker process, run as a script by the real package's interpreter, without evo_jax or JAX."""

import sys
from typing import Any

import numpy as np
import package
import wire


class Environments:
    def __init__(self, task: str) -> None:
        self._package, self._task = package.load(), task
        import mujoco

        package.skip_textures()
        # MuJoCo restarts a simulation that blows up, and says so only in a warning.
        self._warnings: list[str] = []
        mujoco.set_mju_user_warning(self._warnings.append)
        self._envs = {0: self._package.make(task)}

    def describe(self) -> dict[str, Any]:
        env = self._envs[0]
        return {
            "observation_size": env.observation_space.shape[0],
            "action_low": env.action_space.low.tolist(),
            "action_high": env.action_space.high.tolist(),
            "max_episode_steps": env.spec.max_episode_steps,
        }

    def reset(self, index: int, seed: int) -> np.ndarray:
        if index not in self._envs:
            self._envs[index] = self._package.make(self._task)
        return self._envs[index].reset(seed=seed)[0]

    def scene(self, index: int) -> dict[str, Any]:
        """Where a navigation task's robot and objects are on the floor."""
        task = self._envs[index].unwrapped.task
        scene = {}
        for name in (
            "agent",
            "goal",
            "hazards",
            "vases",
            "buttons",
            "pillars",
            "gremlins",
            "boxes",
        ):
            group = getattr(task, {"boxes": "push_box"}.get(name, name), None)
            scene[name] = np.reshape(getattr(group, "pos", []), (-1, 3))[:, :2].tolist()
        movers = sum(len(scene[name]) for name in ("vases", "gremlins", "boxes"))
        joints = task.data.qpos[task.model.nq - 7 * movers :].reshape(-1, 7)
        return scene | {"turns": (2 * np.arctan2(joints[:, 6], joints[:, 3])).tolist()}

    def step(self, actions: np.ndarray, indices: list[int]) -> np.ndarray:
        actions = actions.reshape(-1, *self._envs[0].action_space.shape)
        rows = np.zeros((len(actions), self._envs[0].observation_space.shape[0] + 4))
        for index in indices:
            self._warnings.clear()
            obs, reward, *rest, _ = self._envs[index].step(actions[index])
            if any("unstable" in warning for warning in self._warnings):
                reward = np.nan
            rows[index] = np.concatenate([obs, [reward, *rest]])
        return rows


if __name__ == "__main__":
    wire.serve(int(sys.argv[2]), lambda _: Environments(sys.argv[1]))
