"""The worker script. It runs in Safety Gymnasium's interpreter, without evo_jax or JAX."""

from typing import Any

import numpy as np
import package
import wire


class Environments:
    """One worker's environments of one task, by index. `wire.serve` calls these methods."""

    def open(self, task: str, cost_names: list[str]) -> dict[str, Any]:
        """Make the first environment, and return the fields of the task's `Spec`."""
        self._names = cost_names
        self._package, self._task = package.load(), task
        import mujoco

        package.skip_textures()
        # MuJoCo resets a simulation that diverges, and reports that only in a warning.
        self._warnings: list[str] = []
        mujoco.set_mju_user_warning(self._warnings.append)
        self._envs = {0: self._package.make(task)}
        env = self._envs[0]
        return {
            "observation_size": env.observation_space.shape[0],
            "action_low": env.action_space.low.tolist(),
            "action_high": env.action_space.high.tolist(),
            "max_episode_steps": env.spec.max_episode_steps,
            "cost_names": self._names,
        }

    def reset(self, index: int, seed: int) -> np.ndarray:
        """Reset the environment `index`, creating it if needed, and return its observation."""
        if index not in self._envs:
            self._envs[index] = self._package.make(self._task)
        return self._envs[index].reset(seed=seed)[0]

    def scene(self, index: int) -> dict[str, Any]:
        """Return the (x, y) positions of a navigation task's robot and objects, by kind.

        The entry "turns" holds the rotations of the movable objects, in radians.
        """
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

    def step(self, sent: bytes, indices: list[int]) -> np.ndarray:
        """Step the environments listed in `indices`.

        Args:
            sent: The actions of all this worker's environments, as float64.
            indices: Which environments to step.

        Returns:
            An array [environments, columns]. Each row holds the observation, reward,
            cost or named costs, terminated and truncated. The reward is NaN if the simulation
            diverged, and the rows of environments that were not stepped are 0.
        """
        actions = np.frombuffer(sent).reshape(-1, *self._envs[0].action_space.shape)
        size = self._envs[0].observation_space.shape[0]
        rows = np.zeros((len(actions), size + 3 + max(len(self._names), 1)))
        for index in indices:
            self._warnings.clear()
            obs, reward, cost, terminated, truncated, info = self._envs[index].step(actions[index])
            if any("unstable" in warning for warning in self._warnings):
                reward = np.nan
            # The package reports a kind's parts apart, such as cost_vases_contact.
            named = [
                any(value > 0 for key, value in info.items() if key.startswith(f"cost_{name}"))
                for name in self._names
            ]
            rows[index] = np.concatenate([obs, [reward, *(named or [cost]), terminated, truncated]])
        return rows


if __name__ == "__main__":
    wire.serve(Environments())
