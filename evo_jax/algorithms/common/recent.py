"""Fixed-size records of recent episodes, newest first."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from evo_jax.algorithms.common.batch import Batch, flat


def newest(marked: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """Find the last `size` true entries of the mask `marked` [n].

    Returns their indices [size], newest first, and how many were found. Indices beyond that count
    are padding.
    """
    rank = jnp.cumsum(marked)
    ends = jnp.searchsorted(rank, rank[-1] - jnp.arange(size))
    return ends, jnp.minimum(rank[-1], size)


def push(old: Any, new: Any, count: jax.Array) -> Any:
    """Put the first `count` rows of `new` in front of `old`, and drop as many rows from its end.

    `old` and `new` are pytrees of the same structure, with rows along the first axis.
    """

    def merge(old_rows: jax.Array, new_rows: jax.Array) -> jax.Array:
        index = jnp.arange(len(old_rows))
        source = jnp.where(index < count, index, len(new_rows) + index - count)
        return jnp.concatenate([new_rows, old_rows])[source]

    return jax.tree.map(merge, old, new)


class CostWindow(NamedTuple):
    """The costs [size] of the latest episodes. `filled` [size] marks the entries in use."""

    costs: jax.Array
    filled: jax.Array


def init_window(size: int) -> CostWindow:
    """Return an empty window for `size` episodes."""
    return CostWindow(jnp.zeros(size), jnp.zeros(size, bool))


def mean_cost(window: CostWindow, batch: Batch, actions: ArrayLike) -> tuple[CostWindow, jax.Array]:
    """Add the batch's finished episodes to `window`, and return it with the mean episode cost J.

    J is the mean over all of this batch's episodes. If they are too few to fill the window, earlier
    episodes make up the rest. Until the first episode ends, J is the mean cost of an action times
    `actions`, the number of actions in an episode.
    """
    size = len(window.costs)
    ends, count = newest(flat(batch.finished), size)
    window = push(window, CostWindow(flat(batch.episode_cost)[ends], jnp.ones(size, bool)), count)
    recent = jnp.mean(window.costs, where=window.filled)
    mean = jnp.where(count == size, jnp.mean(batch.episode_cost, where=batch.finished), recent)
    return window, jnp.where(window.filled.any(), mean, batch.cost.mean() * actions)
