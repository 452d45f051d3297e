"""A user's simulator that computes for a given time in each step, and a controller for it."""

import time
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np


class _Slow(gymnasium.Wrapper):
    def __init__(self, env: gymnasium.Env, seconds: float, tally: str | None) -> None:
        super().__init__(env)
        self._seconds, self._tally, self._steps = seconds, tally, 0

    def _note_steps(self) -> None:
        """Add the steps that were taken to the file `tally`, if there is one."""
        if self._tally:
            with Path(self._tally).open("a") as file:
                print(self._steps, file=file)
        self._steps = 0

    def reset(self, **options: Any) -> Any:
        self._note_steps()
        return self.env.reset(**options)

    def close(self) -> None:
        self._note_steps()

    def step(self, action: Any) -> Any:
        self._steps += 1
        until = time.thread_time() + self._seconds
        obs, *values, info = self.env.step(action)
        while time.thread_time() < until:
            pass
        return obs, *values, {**info, "cost": float(abs(obs[2]) > 4)}


def make(seconds: float = 2e-3, steps: int = 200, tally: str | None = None) -> gymnasium.Env:
    return _Slow(gymnasium.make("Pendulum-v1", max_episode_steps=steps), seconds, tally)


def damp(obs: np.ndarray, gain: float = 1.0) -> np.ndarray:
    return np.clip(-gain * obs[2:], -2, 2)
