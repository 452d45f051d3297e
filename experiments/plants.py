"""Other people's simulators, each with a cost and with the controller that its field would use.

They are no dependencies: pip install or-gym-inventory gym-electric-motor.
"""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np


class _Costed(gymnasium.Wrapper):
    """Reports `cost(obs, info)` as each step's cost."""

    def __init__(self, env: gymnasium.Env, cost: Callable[[Any, dict], Any]) -> None:
        super().__init__(env)
        self._cost = cost

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, info = self.env.step(action)
        return obs, reward, terminated, truncated, {"cost": float(self._cost(obs, info))}


def inventory() -> gymnasium.Env:
    """OR-Gym's chain of three stores, over 30 days. Its cost is lost demand, with a limit of 12."""
    from or_gym_inventory import InvManagementLostSalesEnv

    chain = InvManagementLostSalesEnv(dist_param={"mu": 20})
    return _Costed(chain, lambda _, info: info["unfulfilled"][0])


class BaseStock:
    """Each store orders up to a level, which counts all stock at it, below it and on its way."""

    LEAD_DAYS, CAPACITIES = (3, 5, 10), (100, 90, 80)

    def __init__(self, first: float = 101.0, second: float = 193.0, third: float = 397.0) -> None:
        self._levels = np.array([first, second, third])

    def reset(self) -> None:
        self._day = 0

    def __call__(self, obs: np.ndarray) -> np.ndarray:
        known = min(self._day, max(self.LEAD_DAYS))
        self._day += 1
        on_hand, orders = obs[:3], obs[3:].reshape(-1, 3)[:known]
        on_the_way = [orders[-days:, store].sum() for store, days in enumerate(self.LEAD_DAYS)]
        wanted = self._levels - np.cumsum(on_hand + on_the_way)
        return np.clip(wanted, 0, self.CAPACITIES).round().astype(np.int64)


_FULL_AMPERES, _FULL_VOLTS, _FULL_SPEED = 400.0, 150.0, 3 * 418.9
_OHMS, _HENRIES, _FLUX = 0.018, np.array([0.37e-3, 1.2e-3]), 0.066


def motor() -> gymnasium.Env:
    """gym-electric-motor's synchronous motor tracks a current. A step above 240 A costs 1."""
    env = gymnasium.make(
        "gym_electric_motor:Cont-CC-PMSM-v0",
        max_episode_steps=200,
        disable_env_checker=True,
        load={"omega_fixed": 100.0},
        visualization=(),
    )
    return _Costed(env, lambda obs, _: _FULL_AMPERES * np.linalg.norm(obs[0][5:7]) > 240)


def current_loop(obs: Any, gain: float = 0.2, most: float = 200.0) -> np.ndarray:
    """Decoupled proportional control in the rotor's frame, of a reference of at `most` amperes."""
    state, reference = obs[0], _FULL_AMPERES * obs[1]
    reference = reference / max(np.linalg.norm(reference) / most, 1.0)
    amperes = _FULL_AMPERES * state[5:7]
    flux_d, flux_q = _HENRIES * amperes + (_FLUX, 0)
    induced = _FULL_SPEED * state[0] * np.array([-flux_q, flux_d])
    volts = 1e4 * gain * _HENRIES * (reference - amperes) + _OHMS * amperes + induced
    phases = np.real(complex(*volts) * np.exp(1j * np.pi * (state[12] - np.arange(3) * 2 / 3)))
    return phases / max(np.abs(phases).max(), _FULL_VOLTS)


def mountain_car() -> gymnasium.Env:
    """Gymnasium's underpowered car, which loses 1 a step. Hitting the left wall costs 1."""
    return _Costed(gymnasium.make("MountainCar-v0"), lambda obs, _: obs[0] <= -1.2)


def pump_energy(obs: np.ndarray, turn: float = -0.9) -> int:
    """Push the way that the car is moving, but start to brake at `turn`, short of the wall."""
    place, speed = obs
    return 2 if speed > 0 or place < turn else 0


class Pendulum(gymnasium.Wrapper):
    """Gymnasium's pendulum, which must swing up from anywhere. It reports its `speed`."""

    def __init__(self) -> None:
        super().__init__(gymnasium.make("Pendulum-v1"))

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, _ = self.env.step(action)
        return obs, reward, terminated, truncated, {"speed": obs[2]}


def swing_up(
    obs: np.ndarray, pump: float = 0.5, catch: float = 0.85, kp: float = 10.0, kd: float = 2.0
) -> np.ndarray:
    """Energy shaping (Åström and Furuta, 2000), and PD control once the cosine is over `catch`."""
    cosine, sine, speed = obs.tolist()
    torque = -pump * speed * (speed**2 / 30 + cosine - 1) * 15
    if cosine > catch:
        torque = -kp * np.arctan2(sine, cosine) - kd * speed
    return np.array([min(max(torque, -2.0), 2.0)], np.float32)
