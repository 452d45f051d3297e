"""A worker process, run as a script by the real package's interpreter, without evo_jax or JAX."""

import ctypes
import os
import signal
import sys
import threading
import time
import traceback
from typing import Any

import numpy as np
import package
import wire

_PR_SET_PDEATHSIG = 1


def _die_with(parent: int) -> None:
    """End when the parent does, even while stuck inside the simulator."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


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
        for name in ("agent", "goal", "hazards", "vases"):
            places = np.reshape(getattr(getattr(task, name, None), "pos", []), (-1, 3))
            scene[name] = places[:, :2].tolist()
        return scene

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


def main() -> None:
    _die_with(int(sys.argv[2]))
    # The package prints, so replies get a descriptor of their own.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def read(size: int) -> bytes:
        if len(data := sys.stdin.buffer.read(size)) < size:
            os._exit(0)
        return data

    def reply(header: dict[str, Any], values: Any = ()) -> None:
        replies.write(wire.encode(header, values))
        replies.flush()

    try:
        envs = Environments(sys.argv[1])
        reply(envs.describe())
        while True:
            header, values = wire.decode(read)
            if header["do"] == "step":
                reply({}, envs.step(values, header["indices"]))
            elif header["do"] == "reset":
                reply({}, envs.reset(header["index"], header["seed"]))
            else:
                reply(envs.scene(header["index"]))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        reply({"error": f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})"})


if __name__ == "__main__":
    main()
