"""A user's simulator that computes for 2 ms a step."""

import time
from typing import Any

import gymnasium


class _Slow(gymnasium.Wrapper):
    def step(self, action: Any) -> Any:
        until = time.thread_time() + 2e-3
        *values, info = self.env.step(action)
        while time.thread_time() < until:
            pass
        return *values, {**info, "cost": 0.0}


def make() -> gymnasium.Env:
    return _Slow(gymnasium.make("Pendulum-v1"))
