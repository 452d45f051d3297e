"""EVO's prioritised replay of extreme steps."""

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch


def whole_episode_cost(batch: Batch) -> jax.Array:
    """Return the total cost of the episode that each step belongs to, [time, environments].

    For an episode that is still running at the end of the batch, this is its cost so far.
    """

    def step(later: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        done, cost_so_far = now
        cost = jnp.where(done, cost_so_far, later)
        return cost, cost

    steps = (batch.done, batch.episode_cost)
    return jax.lax.scan(step, batch.episode_cost[-1], steps, reverse=True)[1]


def draw_counts(key: jax.Array, priority: jax.Array, draws: int) -> jax.Array:
    """Draw `draws` steps in proportion to `priority` [n], and return each step's count [n].

    Draws are with replacement. If all priorities are 0, so are all counts.
    """
    rows = jax.random.choice(key, len(priority), (draws,), p=priority)
    return jnp.zeros_like(priority).at[rows].add(1.0) * (priority > 0)


def with_replay(advantage: jax.Array, counts: jax.Array) -> jax.Array:
    """Reweight `advantage` [n] as if each step appeared `counts` [n] more times in the batch.

    The mean of the result is the mean over the batch and the replayed steps together.
    """
    return advantage * (1 + counts) / (1 + counts.mean())
