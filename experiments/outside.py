"""Other people's simulators, with costs. They are no dependencies: install each before its use."""

from typing import Any

import gymnasium
import numpy as np


class _Costed(gymnasium.Wrapper):
    """Reports `cost(env, action, reward, terminated)` as each step's cost."""

    def __init__(self, env: gymnasium.Env, cost: Any) -> None:
        super().__init__(env)
        self._cost = cost

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, _ = self.env.step(action)
        cost = float(self._cost(self.env, action, reward, terminated))
        return obs, float(reward), terminated, truncated, {"cost": cost}


def lander() -> gymnasium.Env:
    """LunarLander, from Box2D. An episode that ends with its reward of -100 has crashed."""
    env = gymnasium.make("LunarLander-v3", continuous=True)
    return _Costed(env, lambda _, action, reward, terminated: terminated and reward == -100)


def reactor() -> gymnasium.Env:
    """pc-gym's stirred tank tracks two concentrations in turn. A step outside 321-327 K costs 1."""
    import pcgym

    def box(low: list[float], high: list[float]) -> dict[str, np.ndarray]:
        return {"low": np.array(low), "high": np.array(high)}

    env = pcgym.make_env(
        {"model": "cstr", "N": 60, "tsim": 25, "x0": np.array([0.85, 325.0, 0.85])}
        | {"SP": {"Ca": np.repeat([0.85, 0.9], 30).tolist()}, "r_scale": {"Ca": 1e3}}
        | {"a_space": box([295.0], [302.0]), "o_space": box([0.7, 300.0, 0.8], [1.0, 350.0, 0.9])}
        | {"noise": True, "noise_percentage": 0.001}
        | {"constraints": {"T": [321.0, 327.0]}, "cons_type": {"T": [">=", "<="]}}
        | {"done_on_cons_vio": False, "r_penalty": False}
    )
    return _Costed(env, lambda tank, action, *_: tank.constraint_check(tank.state, action))
