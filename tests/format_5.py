"""The plants and the controller of the fixtures of format 5. They hold this file's hash."""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np

from evo_jax import Spec


class Kiln(gym.Env):
    """Earns its heat, which follows the power by a gain that each episode draws."""

    observation_space, action_space = gym.spaces.Box(-9, 9, (1,)), gym.spaces.Box(0.0, 1.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.heat, self.gain = 0, 0.0, self.np_random.uniform(1.5, 2.0)
        return np.zeros(1, np.float32), {"gain": self.gain}

    def step(self, action):
        self.time += 1
        self.heat += 0.5 * (self.gain * float(action[0]) - self.heat)
        return np.float32([self.heat]), self.heat, False, self.time == 8, {"heat": self.heat}


def kilns():
    return gym.vector.SyncVectorEnv([Kiln] * 3)


class Proportional:
    def __init__(self, aim=0.8):
        self.aim = aim

    def __call__(self, obs):
        return np.clip(0.3 * (self.aim - obs) + 0.2, 0, 1)


class Pump:
    """A step earns its flow, and costs a thousandth of a noisy flow's excess over 0.5."""

    spec = Spec(1, (0.0,), (1.0,), 8)

    def reset(self, key):
        return key, jnp.zeros(1)

    def step(self, key, action):
        key, now = jax.random.split(key)
        noise = jax.random.normal(now, (1,))
        return key, noise, action[0], jax.nn.relu(action[0] + noise[0] / 10 - 0.5) / 1000, False
