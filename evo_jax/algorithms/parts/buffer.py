"""A ring of past steps on the device, for off-policy learning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import Batch, flat
from evo_jax.envs.protocol import Spec


class Transitions(NamedTuple):
    obs: jax.Array
    next_obs: jax.Array
    action: jax.Array
    reward: jax.Array
    cost: jax.Array
    terminated: jax.Array


class Buffer(NamedTuple):
    steps: Transitions
    cursor: jax.Array
    filled: jax.Array

    def added(self, batch: Batch) -> "Buffer":
        size, count = len(self.steps.reward), batch.reward.size
        rows = (self.cursor + jnp.arange(count)) % size
        new = Transitions._make(flat(getattr(batch, name)) for name in Transitions._fields)
        steps = jax.tree.map(lambda old, values: old.at[rows].set(values), self.steps, new)
        return Buffer(steps, (self.cursor + count) % size, jnp.minimum(self.filled + count, size))

    def rows(self, rows: jax.Array) -> Transitions:
        return jax.tree.map(lambda values: values[rows], self.steps)


def init_buffer(size: int, spec: Spec) -> Buffer:
    obs, scalar = jnp.zeros((size, spec.observation_size)), jnp.zeros(size)
    action = jnp.zeros((size, spec.action_size))
    steps = Transitions(obs, obs, action, scalar, scalar, scalar.astype(bool))
    return Buffer(steps, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))
