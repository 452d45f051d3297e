"""Work that only a few environments of a batch need at any one step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def where_wanted(function: Callable[[Any], Any], wanted: jax.Array, value: Any, one_in: int) -> Any:
    """`function(value)` if `wanted`, and otherwise `value`.

    Under vmap a branch would run for the whole batch. This gathers the rows that want it, in blocks
    of one row in `one_in`, until none is left.
    """

    @jax.custom_batching.custom_vmap
    def on_rows(wanted: jax.Array, rows: Any) -> Any:
        size = len(wanted)

        def block(carry: tuple) -> tuple:
            pending, rows = carry
            marks, index = jax.lax.top_k(pending.astype(jnp.float32), -(-size // one_in))
            new = jax.vmap(function)(jax.tree.map(lambda x: x[index], rows))
            index = jnp.where(marks > 0, index, size)
            rows = jax.tree.map(lambda x, part: x.at[index].set(part, mode="drop"), rows, new)
            return pending.at[index].set(False, mode="drop"), rows

        return jax.lax.while_loop(lambda carry: carry[0].any(), block, (wanted, rows))[1]

    @on_rows.def_vmap
    def merged(count: int, batched: Any, wanted: jax.Array, rows: Any) -> tuple[Any, Any]:
        def merge(x: jax.Array, has_axis: bool) -> jax.Array:
            x = x if has_axis else jnp.broadcast_to(x, (count, *x.shape))
            return x.reshape(count * x.shape[1], *x.shape[2:])

        new = on_rows(*jax.tree.map(merge, [wanted, rows], list(batched)))
        new = jax.tree.map(lambda x: x.reshape(count, len(x) // count, *x.shape[1:]), new)
        return new, jax.tree.map(lambda _: True, new)

    row = jax.tree.map(lambda x: jnp.asarray(x)[None], (wanted, value))
    return jax.tree.map(lambda x: x[0], on_rows(*row))
