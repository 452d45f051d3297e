"""Gymnasium's Hopper with limits on falling, speed and torque, as docs/limits.md describes it."""

from typing import Any

import gymnasium
import numpy as np


class ThreeCosts(gymnasium.Wrapper):
    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, info = self.env.step(action)
        cost = {
            "fall": terminated,
            "speed": info["x_velocity"] > 1.0,
            "torque": np.mean(np.square(action)),
        }
        return obs, reward, terminated, truncated, {"cost": cost}


class Summed(gymnasium.Wrapper):
    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, info = self.env.step(action)
        return obs, reward, terminated, truncated, {"cost": sum(map(float, info["cost"].values()))}


def make(summed: bool = False, render_mode: str | None = None) -> gymnasium.Env:
    """Episodes of 500 steps. With `summed`, the three costs are added up to one."""
    view: Any = {"render_mode": render_mode, "camera_name": "track", "width": 360, "height": 240}
    env = ThreeCosts(gymnasium.make("Hopper-v5", max_episode_steps=500, **view))
    return Summed(env) if summed else env
