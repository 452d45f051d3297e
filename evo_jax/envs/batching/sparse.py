"""Runs work that only a few environments of a batch need at any one step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def where_wanted(function: Callable[[Any], Any], wanted: jax.Array, batch: Any, one_in: int) -> Any:
    """Apply `function` to only the `wanted` environments of `batch`.

    Under `vmap`, a conditional would run for every environment. This gathers the wanted ones into
    blocks of a fixed size instead, and loops until none is left.

    Args:
        function: Maps one environment's part of `batch` to new values of the same shapes.
        wanted: A mask, [seeds, environments].
        batch: A pytree of arrays [seeds, environments, ...].
        one_in: A block holds one in this many of all the environments.

    Returns:
        `batch` with the wanted environments replaced by their results.
    """
    size = wanted.size

    def block(carry: tuple) -> tuple:
        pending, rows = carry
        marks, index = jax.lax.top_k(pending.astype(jnp.float32), -(-size // one_in))
        new = jax.vmap(function)(jax.tree.map(lambda x: x[index], rows))
        index = jnp.where(marks > 0, index, size)
        rows = jax.tree.map(lambda x, part: x.at[index].set(part, mode="drop"), rows, new)
        return pending.at[index].set(False, mode="drop"), rows

    first = jax.tree.map(lambda x: x.reshape(size, *x.shape[2:]), (wanted, batch))
    rows = jax.lax.while_loop(lambda carry: carry[0].any(), block, first)[1]
    return jax.tree.map(lambda x: x.reshape(*wanted.shape, *x.shape[1:]), rows)
