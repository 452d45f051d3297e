"""Gives training a JAX environment's costs as they count, beside watched entries of its `info`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from evo_jax.envs.protocol import JaxEnv, Spec, info_of
from evo_jax.envs.rules import Rules


@dataclasses.dataclass(frozen=True)
class Watching:
    """A `JaxEnv` whose cost is followed by the mean of each of the `keys` of its `info`."""

    env: JaxEnv
    keys: tuple[str, ...]
    rules: Rules

    @property
    def spec(self) -> Spec:
        return dataclasses.replace(self.env.spec, watched=self.keys)

    def reset(self, key: jax.Array) -> tuple[Any, jax.Array]:
        return self.env.reset(key)

    def step(self, state: Any, action: jax.Array) -> tuple[Any, Any, Any, Any, Any]:
        state, obs, reward, cost, terminated = self.env.step(state, action)
        info = info_of(self.env, state)
        watched = [jnp.nan_to_num(jnp.asarray(info[key], float).mean()) for key in self.keys]
        cost = self.rules.counted(jnp, cost)
        return state, obs, reward, jnp.hstack([cost, *watched]) if watched else cost, terminated
