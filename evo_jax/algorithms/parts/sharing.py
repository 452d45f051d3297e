"""Divides work among the devices that train one seed.

Each of them holds the seed's whole state and batch, so code that divides nothing is still right.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

AXIS = "parts"
_FEWEST_ROWS = 200  # For a device. With fewer, waiting for the others takes longer than the work.


class Share:
    """This device's part of so many `rows`, which lie along `axis`."""

    def __init__(self, rows: int, axis: int = 0, fewest: int = _FEWEST_ROWS) -> None:
        try:
            devices = jax.lax.axis_size(AXIS)
        except NameError:
            devices = 1
        common = math.gcd(rows, devices)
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
    share = Share(len(rows))
    return share.mean(jax.grad(loss)(params, share.own(rows)))


def shared_map(function: Any, rows: jax.Array) -> Any:
    """`function(rows)`, which must treat each row alone."""
    share = Share(len(rows))
    return share.joined(function(share.own(rows)))
