"""EVO's prioritised replay of extreme steps."""

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import Batch


def whole_episode_cost(batch: Batch) -> jax.Array:
    """For each step [time, environments], its episode's cost; so far, if it has not ended."""

    def step(later: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        cost = jnp.where(now[0], now[1], later)
        return cost, cost

    steps = (batch.done, batch.episode_cost)
    return jax.lax.scan(step, batch.episode_cost[-1], steps, reverse=True)[1]


def draw_counts(key: jax.Array, priority: jax.Array, draws: int) -> jax.Array:
    """How often each step comes up in `draws` draws in proportion to `priority` [n].

    Where no step has any priority, none is drawn.
    """
    rows = jax.random.choice(key, len(priority), (draws,), p=priority)
    return jnp.zeros_like(priority).at[rows].add(1.0) * (priority > 0)


def with_replay(advantage: jax.Array, counts: jax.Array) -> jax.Array:
    """Advantages whose plain mean is that of the batch with the replayed steps beside it."""
    return advantage * (1 + counts) / (1 + counts.mean())
