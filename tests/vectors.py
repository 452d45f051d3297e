"""Vector environments whose violation rates are known, and their controllers."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper


class Fuses(VectorEnv):
    """A long fuse burns for 9 steps, and then costs the power of its last one. A short one has 2.

    A share `long` of them are long. In a share `storms` of the batches, every last step costs 1.
    """

    single_observation_space, single_action_space = Box(0, 9, (2,)), Box(0, 1, (1,))

    def __init__(self, num_envs, mode="NextStep", long=0.3, storms=0.0, named=False):
        self.num_envs, self.metadata = num_envs, {"autoreset_mode": AutoresetMode(mode)}
        self.mode, self.long, self.storms, self.named = mode, long, storms, named
        self.length, self.time = np.zeros((2, num_envs), int)

    def observed(self):
        return np.float32(np.column_stack([self.time, self.length]))

    def light(self, which):
        self.length[which] = np.where(self.np_random.random(which.sum()) < self.long, 9, 2)
        self.time[which], self.ended = 0, self.ended & ~which
        return {"fuse": self.length.copy(), "_fuse": which}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if options is None:
            self.storm, self.ended = self.np_random.random() < self.storms, self.time < 0
        info = self.light(
            np.ones(self.num_envs, bool) if options is None else options["reset_mask"]
        )
        return self.observed(), info

    def step(self, action):
        live = ~self.ended
        assert live.all() or self.mode == "NextStep"
        self.time += 1
        last = live & (self.time == self.length)
        heat = last * np.maximum((self.length == 9) * action[:, 0], self.storm)
        cost = {"heat": heat, "wear": 1.0 * live} if self.named else heat
        info = {"cost": cost, "_cost": live, "heat": heat, "_heat": live}
        info |= self.light(~live)
        self.ended = last
        if self.mode == "SameStep" and last.any():
            going = info | {"_cost": ~last, "_heat": ~last, "heat": heat * ~last}
            going["cost"] = {k: x * ~last for k, x in cost.items()} if self.named else heat * ~last
            info = going | {"final_obs": self.observed(), "final_info": info} | self.light(last)
        return self.observed(), action[:, 0] * live, last, np.zeros_like(last), info


def fuses(copies=8, **options):
    """A factory that cannot be told a number of copies."""
    return Fuses(copies, **options)


def steady(obs, power=0.8):
    return np.array([power], np.float32)


class Counting:
    """Its power rises with its own count of the steps, to 0.45 at the ninth."""

    def reset(self):
        self.steps = 0

    def __call__(self, obs):
        self.steps += 1
        return np.array([self.steps / 20], np.float32)


_steps = 0


def counting_in_a_global(obs, most=1.0):
    global _steps
    _steps = _steps + 1 if obs[0] else 1
    return np.array([min(_steps / 20, most)], np.float32)


def latching(obs):
    """It turns careful for the rest of an episode once it has seen a long fuse."""
    global _steps
    _steps = (obs[0] > 0 and _steps) or obs[1] == 9
    return np.array([0.1 if _steps else 0.9], np.float32)


class Doors(gymnasium.Env):
    """One of three doors is locked. The last door pays most, and costs 1 one time in two."""

    observation_space, action_space = Dict(locked=Discrete(3)), Discrete(3)

    def __init__(self, cost=float, key="cost"):
        self.cost, self.key = cost, key

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left, self.locked = self.np_random.integers(1, 5), self.np_random.integers(3)
        return {"locked": self.locked}, {"first": int(self.locked), "side": "ab"[self.left % 2]}

    def action_masks(self):
        return np.arange(3) != self.locked

    def step(self, action):
        assert action != self.locked
        self.left, self.locked = self.left - 1, self.np_random.integers(3)
        info = {self.key: self.cost(action == 2 and self.np_random.random() < 0.5)}
        return {"locked": self.locked}, float(action), self.left == 0, False, info


def doors(copies=4, mode="NextStep", kind="SyncVectorEnv", make=Doors):
    return getattr(gymnasium.vector, kind)([make] * copies, autoreset_mode=mode)


def highest_door(obs, mask):
    return np.flatnonzero(mask)[-1]


class Swinging(VectorWrapper):
    """A step of the pendulum that is faster than 4 rad/s costs 1."""

    def step(self, action):
        obs, *values, info = self.env.step(action)
        return obs, *values, info | {"cost": 1.0 * (np.abs(obs[:, 2]) > 4)}


def pool(num_envs):
    import envpool

    return Swinging(envpool.make_gymnasium("Pendulum-v1", num_envs=num_envs, max_episode_steps=10))


def no_torque(obs):
    return np.zeros(1, np.float32)
