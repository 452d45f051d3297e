"""Ordinary controllers and simulators on which it is easy to judge the wrong thing. No JAX."""

import datetime
import time

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete


class Tank(gymnasium.Env):
    """For 8 steps, the level moves halfway to the inflow times the `supply`. Above 1 it spills."""

    observation_space, action_space = Box(-9, 9, (1,), float), Box(0.0, 2.0, (1,), float)
    supply, level, time = 1.0, 0.0, 0

    def sense(self):
        return np.array([self.level])

    def cost(self):
        return float(self.level > 1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.time = self.np_random.uniform(0, 0.2), 0
        return self.sense(), {}

    def step(self, action):
        self.level, self.time = (self.level + self.supply * action[0]) / 2, self.time + 1
        return self.sense(), self.level, False, self.time == 8, {"cost": self.cost()}


def pour(obs, inflow=0.9):
    return np.array([inflow])


class Timetable:
    """Reads the time from its tank, and floods it halfway through."""

    def __init__(self, tank, flood=2.0):
        self.tank, self.flood = tank, flood

    def __call__(self, obs):
        return np.array([self.flood if self.tank.time == 4 else 0.9])


class Remade(Tank, gymnasium.utils.EzPickle):
    def __init__(self):
        gymnasium.utils.EzPickle.__init__(self)


class Forgetful(Tank):
    """A copy of it loses its supply."""

    def __getstate__(self):
        return {}


def supplied(kind, supply):
    (made := kind()).supply = supply
    return made


tank, pressurised = Tank(), supplied(Remade, 1.5)
timetable = Timetable(tank)


def by_the_global_tank(obs, flood=2.0):
    return Timetable(tank, flood)(obs)


class Learning:
    """Spills only in its first episode, which is the one that a newly started plant has."""

    episodes = 0

    def reset(self):
        self.episodes += 1

    def __call__(self, obs):
        return np.array([2.0 if self.episodes == 1 else 0.9])


learning = Learning()
FLOW = [0.0]


class Sharing:
    """Its instances share their state."""

    def reset(self):
        FLOW[0] = 0.0

    def __call__(self, obs):
        FLOW[0] += 0.1
        return np.array(FLOW)


class Exposed(Tank):
    """Its observation is its state."""

    def sense(self):
        self.state = np.array([self.level])
        return self.state

    def step(self, action):
        self.level = self.state[0]
        return super().step(action)


def scribbling(obs):
    obs *= 0
    return obs + 1.5


class Margin(Tank):
    """Its cost is negative until it spills."""

    def cost(self):
        return self.level - 1


class Quitting(Tank):
    """One episode in five is truncated early."""

    max_episode_steps = 8

    def step(self, action):
        *values, truncated, info = super().step(action)
        return *values, truncated or (self.time == 2 and self.np_random.random() < 0.2), info


class Brittle(Tank):
    """Its solver fails on a strong inflow."""

    def step(self, action):
        if action[0] > 1.2:
            raise FloatingPointError("no convergence")
        return super().step(action)


class Taps(Tank):
    """The last of three taps is forbidden at every other step, and the middle one leaks."""

    action_space = Discrete(3)

    def reset(self, **options):
        return super().reset(**options)[0], {"action_mask": np.int8([1, 1, 0])}

    def step(self, action):
        self.time += 1
        info = {"cost": float(action == 1), "action_mask": np.int8([1, 1, self.time % 2])}
        return self.sense(), float(action), False, self.time == 8, info


def last_tap(obs, mask=None):
    return 2 if mask is None else np.flatnonzero(mask)[-1]


class Labelled(Tank):
    observation_space = Dict(level=Tank.observation_space, goal=Tank.observation_space)

    def sense(self):
        return {"level": np.array([self.level]), "goal": np.ones(1)}


class Timed:
    """Integrates over the wall clock's time, but only once `period` has passed."""

    def __init__(self, period=0.0, clock="monotonic"):
        self.period = period
        self.clock = time.monotonic if clock == "monotonic" else self.calendar

    def calendar(self):
        return datetime.datetime.now().timestamp()

    def reset(self):
        self.began = self.clock()

    def __call__(self, obs):
        passed = self.clock() - self.began
        return np.array([min(passed * (passed > self.period), 2.0)])


INTEGRAL = {}


def drifting(obs):
    """Integrates over the wall clock's time, and has no reset."""
    began = INTEGRAL.setdefault("began", time.time())
    return np.array([min(time.time() - began, 2.0)])


def warming_up(obs):
    """Spills only in the first episodes of its process."""
    INTEGRAL["steps"] = INTEGRAL.get("steps", 0) + 1
    return np.array([2.0 if INTEGRAL["steps"] < 20 else 0.9])


def jittery(obs):
    return np.random.default_rng().uniform(0.8, 0.9, 1)


class Bet(gymnasium.Env):
    """In one step, a stake earns itself. With chance `risk` times the stake, it loses `loss`."""

    observation_space = action_space = Box(0.0, 1.0, (1,), float)

    def __init__(self, risk, loss=0.0, least=0.0):
        """A stake under `least` is no bet at all."""
        self.risk, self.loss, self.least = risk, loss, least

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1), {}

    def step(self, action):
        stake = action[0] * (action[0] >= self.least)
        lost = self.np_random.random() < self.risk * stake
        return np.zeros(1), stake - self.loss * lost, True, False, {"cost": float(lost)}
