"""A ring of past steps on the device, for off-policy learning."""

from typing import Any, NamedTuple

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
    # Whatever else a learner keeps of the stretch's start and of its end, [..., context size].
    context: Any = None
    next_context: Any = None


def transitions(
    batch: Batch, gamma: float, span: int, contexts: tuple[jax.Array, jax.Array] | None = None
) -> Transitions:
    """From each step, the next `span` steps, or those up to the episode's or the rollout's end.

    `contexts` [time, environments, size] are those before each step and after it.
    """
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
    if contexts:
        steps = steps._replace(context=contexts[0], next_context=contexts[1][last, env])
    return jax.tree.map(flat, steps)


class Buffer(NamedTuple):
    """The first `filled` rows of `steps` are in use, and `cursor` is the next to be written."""

    steps: Transitions
    cursor: jax.Array
    filled: jax.Array

    def added(self, new: Transitions) -> "Buffer":
        """The buffer with `new` transitions in place of its oldest."""
        size, count = len(self.steps.reward), len(new.reward)
        rows = (self.cursor + jnp.arange(count)) % size
        steps = jax.tree.map(lambda old, values: old.at[rows].set(values), self.steps, new)
        return Buffer(steps, (self.cursor + count) % size, jnp.minimum(self.filled + count, size))

    def rows(self, rows: jax.Array) -> Transitions:
        """The transitions at the indices `rows`."""
        return jax.tree.map(lambda values: values[rows], self.steps)


def init_buffer(size: int, spec: Spec, context_size: int = 0) -> Buffer:
    """An empty buffer for `size` transitions."""
    obs, scalar = jnp.zeros((size, spec.observation_size)), jnp.zeros(size)
    action = jnp.zeros((size, spec.action_size))
    context = jnp.zeros((size, context_size)) if context_size else None
    steps = Transitions(obs, obs, action, scalar, scalar, scalar, context, context)
    return Buffer(steps, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))
