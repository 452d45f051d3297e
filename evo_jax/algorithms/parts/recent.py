"""Fixed-size records of recent episodes, newest first."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from evo_jax.algorithms.parts.batch import Batch, flat


def newest(marked: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """The indices [size] of the last entries that are `marked`, and how many of them are real."""
    rank = jnp.cumsum(marked)
    ends = jnp.searchsorted(rank, rank[-1] - jnp.arange(size))
    return ends, jnp.minimum(rank[-1], size)


def push(old: Any, new: Any, count: jax.Array) -> Any:
    """The first `count` rows of `new`, then `old`'s rows until the size is `old`'s again."""

    def merge(old_rows: jax.Array, new_rows: jax.Array) -> jax.Array:
        index = jnp.arange(len(old_rows))
        source = jnp.where(index < count, index, len(new_rows) + index - count)
        return jnp.concatenate([new_rows, old_rows])[source]

    return jax.tree.map(merge, old, new)


class CostWindow(NamedTuple):
    """The last episodes' costs; `filled` marks the rows that hold one."""

    costs: jax.Array
    filled: jax.Array


def init_window(size: int) -> CostWindow:
    return CostWindow(jnp.zeros(size), jnp.zeros(size, bool))


def mean_cost(window: CostWindow, batch: Batch, actions: ArrayLike) -> tuple[CostWindow, jax.Array]:
    """J, the mean cost of this epoch's episodes, topped up with earlier ones to fill the window.

    Until a first episode ends, it is the cost of an action times the `actions` in an episode.
    """
    size = len(window.costs)
    ends, count = newest(flat(batch.finished), size)
    window = push(window, CostWindow(flat(batch.episode_cost)[ends], jnp.ones(size, bool)), count)
    recent = jnp.mean(window.costs, where=window.filled)
    mean = jnp.where(count == size, jnp.mean(batch.episode_cost, where=batch.finished), recent)
    return window, jnp.where(window.filled.any(), mean, batch.cost.mean() * actions)
