"""A user's simulator that computes for a given time in each step, and a controller for it."""

import time
from typing import Any

import gymnasium
import numpy as np


class _Slow(gymnasium.Wrapper):
    def __init__(self, env: gymnasium.Env, seconds: float) -> None:
        super().__init__(env)
        self._seconds = seconds

    def step(self, action: Any) -> Any:
        until = time.thread_time() + self._seconds
        obs, *values, info = self.env.step(action)
        while time.thread_time() < until:
            pass
        return obs, *values, {**info, "cost": float(abs(obs[2]) > 4)}


def make(seconds: float = 2e-3, steps: int = 200) -> gymnasium.Env:
    return _Slow(gymnasium.make("Pendulum-v1", max_episode_steps=steps), seconds)


def damp(obs: np.ndarray, gain: float = 1.0) -> np.ndarray:
    return np.clip(-gain * obs[2:], -2, 2)
