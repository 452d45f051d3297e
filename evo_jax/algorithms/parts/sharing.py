"""Divides work among the devices that train one seed.

Each of them holds the seed's whole state and batch, so code that divides nothing is still right.
"""

import contextvars
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from evo_jax.optim.fisher import blocks

AXIS = "parts"
# For a device. With less, waiting for the others takes longer than the work.
_FEWEST_ROWS = 200
_LEAST_GRADIENT = 4_000_000  # Rows times parameters.
_ALONE = contextvars.ContextVar("alone", default=False)


def _devices() -> int:
    """How many devices are running the code that is being traced."""
    try:
        return 1 if _ALONE.get() else jax.lax.axis_size(AXIS)
    except NameError:
        return 1


class Share:
    """This device's part of so many `rows`, which lie along `axis`."""

    def __init__(self, rows: int, axis: int = 0, fewest: int = _FEWEST_ROWS) -> None:
        common = math.gcd(rows, _devices())
        fitting = (n for n in range(common, 1, -1) if common % n == 0 and rows // n >= fewest)
        self._parts, self._rows, self._axis = next(fitting, 1), rows, axis

    def own(self, tree: Any) -> Any:
        if self._parts == 1:
            return tree
        size = self._rows // self._parts
        start = jax.lax.axis_index(AXIS) % self._parts * size
        return jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, start, size, self._axis), tree
        )

    def mean(self, tree: Any) -> Any:
        """From a mean over the own rows to that over all."""
        return tree if self._parts == 1 else jax.lax.pmean(tree, AXIS)

    def joined(self, tree: Any, axis: int = 0) -> Any:
        """From results for the own rows to those for all, which lie along `axis`."""

        def join(x: jax.Array) -> jax.Array:
            whole = (
                jax.lax.all_gather(x, AXIS, axis=axis, tiled=True)
                if x.size
                else jnp.repeat(x, self._parts, axis)
            )
            return jax.lax.slice_in_dim(whole, 0, self._parts * x.shape[axis], axis=axis)

        return tree if self._parts == 1 else jax.tree.map(join, tree)


def shared_gradient(loss: Any, params: Any, rows: jax.Array) -> Any:
    """The gradient of `loss(params, rows)`, which must be a mean over the rows."""
    size = sum(leaf.size for leaf in jax.tree.leaves(params))
    share = Share(len(rows), fewest=_LEAST_GRADIENT // size)
    return share.mean(jax.grad(loss)(params, share.own(rows)))


def shared_map(function: Any, rows: jax.Array) -> Any:
    """`function(rows)`, which must treat each row alone."""
    share = Share(len(rows))
    results = jax.lax.map(function, blocks(share.own(rows)))
    return share.joined(results.reshape(-1, *results.shape[2:]))


def map_pair(function: Callable, pair: Any) -> Any:
    """`jax.lax.map` over two jobs. Two devices take one each, and so meet only at the end."""
    if _devices() != 2:
        return jax.lax.map(function, pair)
    share, token = Share(2, fewest=1), _ALONE.set(True)
    try:
        results = jax.lax.map(function, share.own(pair))
    finally:
        _ALONE.reset(token)
    return share.joined(results)


def side_by_side(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Any, Any]:
    """The results of two unlike jobs, which are divided as in `map_pair`."""
    if _devices() != 2:
        return first(), second()

    def blank(job: Callable[[], Any]) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(job))

    jobs = (lambda: (first(), blank(second))), (lambda: (blank(first), second()))
    firsts, seconds = map_pair(lambda index: jax.lax.switch(index, jobs), jnp.arange(2))
    return jax.tree.map(lambda x: x[0], firsts), jax.tree.map(lambda x: x[1], seconds)
