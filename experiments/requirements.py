"""Plants whose requirements are bounds on signals, each with the controller that its field uses.

Every reset draws a plant within its tolerances. The heater needs `pip install tclab`.
"""

import contextlib
import io
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from scipy.linalg import expm

HEATER_BOUNDS = {"over": (None, 1.5), "late": (-1.5, 1.5)}
DRIVETRAIN_BOUNDS = {"over": (None, 0.1), "late": (-0.05, 0.05), "shaft": (-20.0, 20.0)}
Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


class _SetPoint(gymnasium.Env):
    """A step of the set point `aim`. The observation is that and the measurement."""

    observation_space = Box(-np.inf, np.inf, (2,))
    tolerances: dict[str, tuple[float, float]]

    def start(self) -> None:
        raise NotImplementedError

    def measured(self) -> float:
        raise NotImplementedError

    def observed(self) -> np.ndarray:
        return np.array([self.plant["aim"], self.measured()], np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.plant = {key: self.np_random.uniform(*ends) for key, ends in self.tolerances.items()}
        self.time = 0
        self.start()
        return self.observed(), dict(self.plant)


class Heater(_SetPoint):
    """tclab's model of its heater, for 40 steps of 10 s. It must settle within 350 s."""

    action_space = Box(0.0, 100.0, (1,))
    tolerances = {"room": (18, 26), "power": (180, 220), "neighbour": (0, 60), "aim": (35, 55)}

    def start(self) -> None:
        from tclab import TCLabModel

        with contextlib.redirect_stdout(io.StringIO()):
            self.lab = TCLabModel(synced=False)
        vars(self.lab).update(dict.fromkeys(("Ta", "_T1", "_T2", "_H1", "_H2"), self.plant["room"]))
        self.lab.tlast, self.lab.maxstep, self.lab.P1 = 0.0, 1.0, self.plant["power"]
        self.lab.Q2(self.plant["neighbour"])

    def measured(self) -> float:
        return self.lab.T1

    def step(self, action: np.ndarray) -> Step:
        self.time += 1
        self.lab.Q1(float(action[0]))
        self.lab.update(10.0 * self.time)
        error = self.lab._T1 - self.plant["aim"]
        signals = {"over": error, "late": error if self.time >= 35 else 0.0}
        return self.observed(), -abs(error) / 10, False, self.time == 40, signals


class Pid:
    """For the heater, by the SIMC rules. It stops integrating while it saturates."""

    def __init__(self, kp: float = 5.0, ti: float = 140.0, td: float = 0.0) -> None:
        self.kp, self.ti, self.td = kp, ti, td

    def reset(self) -> None:
        self.summed, self.previous = 0.0, np.nan

    def __call__(self, obs: np.ndarray) -> np.ndarray:
        aim, degrees = obs.tolist()
        rise = 0.0 if np.isnan(self.previous) else (degrees - self.previous) / 10
        power, self.previous = self.kp * (aim - degrees + self.summed - self.td * rise), degrees
        if 0 <= power <= 100:
            self.summed += (aim - degrees) * 10 / self.ti
        return np.array([min(max(power, 0.0), 100.0)], np.float32)


class Drivetrain(_SetPoint):
    """A motor and an overhauling load on an elastic shaft, for 120 steps of 10 ms.

    Errors are shares of the set point.
    """

    action_space = Box(-24.0, 24.0, (1,))
    tolerances = {"motor": (0.9, 1.1), "inertia": (1.4, 2.6), "stiffness": (7e3, 13e3)}
    tolerances |= {"damping": (50, 150), "load": (7, 13), "aim": (0.3, 1.5)}

    def start(self) -> None:
        """The state is the twist, the motor's speed, the load's speed, and their two torques."""
        plant, rates = self.plant, np.zeros((5, 5))
        self.shaft = np.array([plant["stiffness"], plant["damping"], -plant["damping"], 0, 0])
        rates[0, 1:3], rates[1], rates[2] = (1, -1), -self.shaft, self.shaft
        rates[1, 3] = rates[2, 4] = 1
        rates[1:3] /= [[plant["motor"]], [plant["inertia"]]]
        self.transition, self.state = expm(rates / 100), plant["load"] * np.eye(5)[4]

    def measured(self) -> float:
        return self.state[2] + 0.002 * self.np_random.standard_normal()

    def step(self, action: np.ndarray) -> Step:
        self.time, self.state[3] = self.time + 1, action[0]
        self.state = self.transition @ self.state
        error = self.state[2] / self.plant["aim"] - 1
        info = {"over": error, "late": error * (self.time >= 80), "shaft": self.shaft @ self.state}
        return self.observed(), -abs(error), False, self.time == 120, info


class Pi:
    """For the drivetrain, with a `weight` on the set point, and back-calculation against windup."""

    def __init__(
        self, k: float = 100.0, ti: float = 0.1, weight: float = 1.0, unwind: float = 0.1
    ) -> None:
        self.k, self.ti, self.weight, self.unwind = k, ti, weight, unwind

    def reset(self) -> None:
        self.summed = 0.0

    def __call__(self, obs: np.ndarray) -> np.ndarray:
        aim, speed = obs.tolist()
        asked = self.k * (self.weight * aim - speed + self.summed)
        torque = min(max(asked, -24.0), 24.0)
        self.summed += (aim - speed - (asked - torque) / self.k / self.unwind) / self.ti / 100
        return np.array([torque], np.float32)
