"""A ring of past steps on the device, for off-policy learning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import Batch, flat
from evo_jax.envs.spec import Spec


class Transitions(NamedTuple):
    """Stretches of one or more steps, with their first action and their discounted sums."""

    obs: jax.Array
    next_obs: jax.Array
    action: jax.Array
    reward: jax.Array
    cost: jax.Array
    discount: jax.Array  # The weight of the value of `next_obs`: 0 after a termination.


def transitions(batch: Batch, gamma: float, span: int) -> Transitions:
    """From each step, the next `span` steps, or those up to the episode's or the rollout's end."""
    first, env = jnp.indices(batch.reward.shape)
    ends = batch.done.at[-1].set(True)

    def extend(_: int, stretch: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        last, sums = stretch
        goes_on = ~ends[last, env]
        last += goes_on
        return last, sums + goes_on * gamma ** (last - first) * signals[:, last, env]

    signals = jnp.stack([batch.reward, batch.cost])
    last, (reward, cost) = jax.lax.fori_loop(1, span, extend, (first, signals))
    discount = gamma ** (last - first + 1) * ~batch.terminated[last, env]
    steps = Transitions(batch.obs, batch.next_obs[last, env], batch.action, reward, cost, discount)
    return jax.tree.map(flat, steps)


class Buffer(NamedTuple):
    steps: Transitions
    cursor: jax.Array
    filled: jax.Array

    def added(self, new: Transitions) -> "Buffer":
        size, count = len(self.steps.reward), len(new.reward)
        rows = (self.cursor + jnp.arange(count)) % size
        steps = jax.tree.map(lambda old, values: old.at[rows].set(values), self.steps, new)
        return Buffer(steps, (self.cursor + count) % size, jnp.minimum(self.filled + count, size))

    def rows(self, rows: jax.Array) -> Transitions:
        return jax.tree.map(lambda values: values[rows], self.steps)


def init_buffer(size: int, spec: Spec) -> Buffer:
    obs, scalar = jnp.zeros((size, spec.observation_size)), jnp.zeros(size)
    action = jnp.zeros((size, spec.action_size))
    steps = Transitions(obs, obs, action, scalar, scalar, scalar)
    return Buffer(steps, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))
