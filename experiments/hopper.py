"""Gymnasium's Hopper with limits on falling, speed and torque, as docs/policies.md describes."""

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


def make(render_mode: str | None = None) -> gymnasium.Env:
    """Episodes of 500 steps."""
    view: Any = {"render_mode": render_mode, "camera_name": "track", "width": 360, "height": 240}
    return ThreeCosts(gymnasium.make("Hopper-v5", max_episode_steps=500, **view))
