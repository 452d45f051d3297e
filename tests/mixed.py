"""Environments with discrete and mixed actions, which refuse any action that they did not offer."""

import flax.linen as nn
import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces

from evo_jax import Spec


class Workshop(gym.Env):
    """Has every kind of action, masks, a picture, and a part of its observation for the critics."""

    observation_space = spaces.Dict(
        picture=spaces.Box(0, 255, (4, 4, 1), np.uint8),
        privileged_state=spaces.Box(-9, 9, (2,)),
        shift=spaces.Discrete(2, start=1),
    )
    action_space = spaces.Dict(
        count=spaces.Box(-3, 40, (2,), np.int32),
        gear=spaces.Discrete(3, start=-1),
        more=spaces.Tuple([spaces.MultiBinary(2), spaces.MultiDiscrete([2, 4])]),
        speed=spaces.Box(0.0, 2.0, (1,)),
    )

    def _observe(self):
        rng = self.np_random
        self.allowed = np.concatenate(
            [rng.permutation(n) <= rng.integers(n) for n in (3, 2, 2, 2, 4)]
        )
        picture = rng.integers(256, size=(4, 4, 1), dtype=np.uint8)
        hidden = np.float32(rng.normal(size=2))
        return {"picture": picture, "privileged_state": hidden, "shift": 1 + self.time % 2}

    def action_masks(self):
        return self.allowed

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self._observe(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        picks = np.hstack([action["gear"] + 1, *action["more"]])
        assert self.allowed[picks + [0, 3, 5, 7, 9]].all(), "a masked action was sent"
        self.time += 1
        reward = picks @ [1, 2, 3, 4, 5] + action["count"].sum() / 10 + action["speed"][0]
        return self._observe(), float(reward), False, self.time == 6, {"cost": 0.5}


class Eyes(nn.Module):
    @nn.compact
    def __call__(self, obs):
        assert set(obs) == {"picture", "shift"} and obs["picture"].shape == (1, 4, 4, 1)
        seen = nn.relu(nn.Conv(2, (3, 3))(obs["picture"]))
        return jnp.hstack([seen.reshape(1, -1), obs["shift"]])


class Gamble:
    """In each of 4 rounds one of 3 tables is drawn, at which a stake of 0, 1 or 2 is chosen.

    A stake earns `GAIN` and ends the episode in ruin with the chance `RUIN`. The highest stake is
    not offered at the last table, where it would be best.
    """

    GAIN = np.array([[0.2, 1.0, 1.2], [0.2, 0.4, 1.5], [0.3, 1.0, 9.0]])
    RUIN = np.array([[0.0, 0.005, 0.08], [0.0, 0.05, 0.1], [0.0, 0.01, 0.0]])
    OFFERED = np.array([[1, 1, 1], [1, 1, 1], [1, 1, 0]], bool)
    spec = Spec.with_actions(7, spaces.Discrete(3), 4)

    def _drawn(self, key, time):
        key, now = jax.random.split(key)
        table = jax.random.randint(now, (), 0, 3)
        return (key, time, table), jnp.hstack([jnp.arange(4) == time, jnp.arange(3) == table]) * 1.0

    def reset(self, key):
        return self._drawn(key, 0)

    def action_masks(self, state):
        return jnp.asarray(self.OFFERED)[state[2]]

    def step(self, state, action):
        key, time, table = state
        key, now = jax.random.split(key)
        ruined = jax.random.uniform(now) < jnp.asarray(self.RUIN)[table, action]
        gain = jnp.where(
            self.action_masks(state)[action], jnp.asarray(self.GAIN)[table, action], jnp.nan
        )
        return *self._drawn(key, time + 1), gain, ruined * 1.0, ruined


def timid(obs, mask):
    """Never stakes anything in `Gamble`."""
    return 0 * jnp.argmax(mask)
