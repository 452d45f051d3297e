"""A plant whose best controller is known, in JAX and in Gymnasium, with controllers for it.

The fixtures of format 4 hold the hashes of `steady` and `Ramp`, so leave their code as it is.
"""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np

from evo_jax import Spec


class Valve:
    """For 5 steps an opening u earns u, and costs 1 if u plus noise of size 0.1 exceeds 1.

    A steady u violates a limit of 0 with the chance 1 - Φ(10 - 10 u)⁵, which is 10% at u = 0.796.
    """

    spec = Spec(1, (0.0,), (1.0,), 5)

    def reset(self, key):
        return key, jnp.zeros(1)

    def step(self, key, action):
        key, now = jax.random.split(key)
        noise = jax.random.normal(now, (1,))
        return key, noise, action[0], (action[0] + noise[0] / 10 > 1) * 1.0, False


class HostValve(gym.Env):
    observation_space, action_space = gym.spaces.Box(-9, 9, (1,)), gym.spaces.Box(0.0, 1.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.time, noise = self.time + 1, np.float32(self.np_random.normal(size=1))
        cost = float(action[0] + noise[0] / 10 > 1)
        return noise, float(action[0]), False, self.time == 5, {"cost": cost}


def steady(obs, opening=0.6):
    return 0 * obs + opening


class Ramp:
    """Stays shut for `wait` steps. It fails if one instance serves two episodes at once."""

    def __init__(self, opening=0.6, wait=2):
        assert isinstance(wait, int)
        self.opening, self.wait = opening, wait

    def reset(self):
        self.time = 0

    def __call__(self, obs):
        assert self.time < 5 and (self.time == 0) == (obs[0] == 0)
        self.time += 1
        return np.array([self.opening * (self.time > self.wait)])
