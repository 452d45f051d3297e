"""A replay buffer on the device, for off-policy learning."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch, flat
from evo_jax.envs.spec import Spec


class Transitions(NamedTuple):
    """Multi-step transitions: the first action, and the discounted sums of reward and cost."""

    obs: jax.Array
    next_obs: jax.Array
    action: jax.Array
    reward: jax.Array
    cost: jax.Array
    discount: jax.Array  # The weight of the value of `next_obs`: 0 after a termination.
    # Optional extra inputs for the critics, at `obs` and at `next_obs`, [..., context size].
    context: Any = None
    next_context: Any = None


def transitions(
    batch: Batch, gamma: float, span: int, contexts: tuple[jax.Array, jax.Array] | None = None
) -> Transitions:
    """Build a multi-step transition from each step of `batch`.

    Args:
        batch: A rollout, [time, environments, ...].
        gamma: The discount factor from one action to the next.
        span: The number of actions in a transition. It is cut short where the episode or the
            rollout ends.
        contexts: Optional extra inputs before and after each step, each [time, environments, size].

    Returns:
        The transitions, [time * environments, ...].
    """
    first, env = jnp.indices(batch.reward.shape)
    ends = batch.done.at[-1].set(True)

    def extend(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        last, sums = carry
        continues = ~ends[last, env]
        last += continues
        return last, sums + continues * gamma ** (last - first) * signals[:, last, env]

    signals = jnp.stack([batch.reward, batch.cost])
    last, (reward, cost) = jax.lax.fori_loop(1, span, extend, (first, signals))
    discount = gamma ** (last - first + 1) * ~batch.terminated[last, env]
    steps = Transitions(batch.obs, batch.next_obs[last, env], batch.action, reward, cost, discount)
    if contexts:
        steps = steps._replace(context=contexts[0], next_context=contexts[1][last, env])
    return jax.tree.map(flat, steps)


class Buffer(NamedTuple):
    """A ring buffer. The first `filled` rows of `steps` are in use; `cursor` is written next."""

    steps: Transitions
    cursor: jax.Array
    filled: jax.Array

    def added(self, new: Transitions) -> "Buffer":
        """Return the buffer with the transitions `new` [n, ...] written over its oldest rows."""
        size, count = len(self.steps.reward), len(new.reward)
        rows = (self.cursor + jnp.arange(count)) % size
        steps = jax.tree.map(lambda old, values: old.at[rows].set(values), self.steps, new)
        return Buffer(steps, (self.cursor + count) % size, jnp.minimum(self.filled + count, size))

    def rows(self, rows: jax.Array) -> Transitions:
        """Return the transitions at the indices `rows`, which may have any shape."""
        return jax.tree.map(lambda values: values[rows], self.steps)


def init_buffer(size: int, spec: Spec, context_size: int = 0) -> Buffer:
    """Return an empty buffer for `size` transitions, with contexts if `context_size` is not 0."""
    obs, scalar = jnp.zeros((size, spec.input_size)), jnp.zeros(size)
    action = jnp.zeros((size, spec.action_size))
    context = jnp.zeros((size, context_size)) if context_size else None
    steps = Transitions(obs, obs, action, scalar, scalar, scalar, context, context)
    return Buffer(steps, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))
