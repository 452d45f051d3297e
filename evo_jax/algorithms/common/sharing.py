"""Divides work among the devices that train one seed.

Each device holds the seed's whole state and batch, so code that does not use this module is still
correct: every device then repeats the same work.
"""

import collections
import contextvars
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.optim.fisher import blocks

AXIS = "parts"
# The least work for one device. With less, synchronising takes longer than the work itself.
_FEWEST_ROWS = 200
_LEAST_GRADIENT = 4_000_000  # Rows times parameters.
_LARGE_ARRAY = 50_000  # Entries, which take about as long to copy as the devices take to meet.
_ALONE = contextvars.ContextVar("alone", default=False)  # Set while devices run different jobs.


def _devices() -> int:
    """Return the number of devices that can share the code being traced."""
    try:
        return 1 if _ALONE.get() else jax.lax.axis_size(AXIS)
    except NameError:
        return 1


def _gathered(tree: Any) -> Any:
    """Return `tree` with each array stacked over the devices.

    Every exchange makes the devices wait for each other, so small arrays of one type go together.
    A large one goes alone, which lets XLA leave it out if it is never read.
    """
    leaves, structure = jax.tree.flatten(tree)
    parcels = collections.defaultdict(list)
    for index, leaf in enumerate(leaves):
        parcels[str(leaf.dtype) if leaf.size < _LARGE_ARRAY else index].append(index)
    for indices in parcels.values():
        own = [leaves[index] for index in indices]
        packed = jax.lax.all_gather(jnp.concatenate([leaf.ravel() for leaf in own]), AXIS)
        pieces = jnp.split(packed, np.cumsum([leaf.size for leaf in own[:-1]]), axis=1)
        for index, leaf, piece in zip(indices, own, pieces, strict=True):
            leaves[index] = piece.reshape(len(piece), *leaf.shape)
    return jax.tree.unflatten(structure, leaves)


class Share:
    """A split of `rows` rows, which lie along `axis`, into equal parts for the devices.

    Each part has at least `fewest` rows. If there are fewer parts than devices, several devices
    compute the same part. With a single part, every method returns its argument unchanged.
    """

    def __init__(self, rows: int, axis: int = 0, fewest: int = _FEWEST_ROWS) -> None:
        common = math.gcd(rows, _devices())
        fitting = (n for n in range(common, 1, -1) if common % n == 0 and rows // n >= fewest)
        self.parts, self._rows, self._axis = next(fitting, 1), rows, axis

    def own(self, tree: Any) -> Any:
        """Return this device's rows of each array in `tree`."""
        if self.parts == 1:
            return tree
        size = self._rows // self.parts
        start = jax.lax.axis_index(AXIS) % self.parts * size
        return jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, start, size, self._axis), tree
        )

    def mean(self, tree: Any) -> Any:
        """Turn `tree`, a mean over this device's rows, into the mean over all rows."""
        return tree if self.parts == 1 else jax.lax.pmean(tree, AXIS)

    def joined(self, tree: Any, axis: int = 0) -> Any:
        """Concatenate the devices' results `tree` along `axis`, giving those for all rows."""
        if self.parts == 1:
            return tree

        def join(stacked: jax.Array) -> jax.Array:
            parts = jnp.moveaxis(stacked[: self.parts], 0, axis)
            rows = self.parts * parts.shape[axis + 1]
            return parts.reshape(*parts.shape[:axis], rows, *parts.shape[axis + 2 :])

        return jax.tree.map(join, _gathered(tree))


def shared_gradient(loss: Any, params: Any, rows: jax.Array) -> Any:
    """Return the gradient of `loss(params, rows)` in `params`, dividing `rows` among the devices.

    `rows` [n] are sample indices, and the loss must be a mean over them.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves(params))
    share = Share(len(rows), fewest=_LEAST_GRADIENT // size)
    return share.mean(jax.grad(loss)(params, share.own(rows)))


def shared_map(function: Any, rows: jax.Array) -> Any:
    """Return `function(rows)`, dividing `rows` [n, ...] among the devices.

    `function` is applied to blocks of rows, so it must treat each row independently.
    """
    share = Share(len(rows))
    results = jax.lax.map(function, blocks(share.own(rows)))
    return share.joined(results.reshape(-1, *results.shape[2:]))


def map_pair(function: Callable, pair: Any) -> Any:
    """Apply `jax.lax.map` to `pair`, a pytree whose arrays have a first axis of length 2.

    With exactly two devices, each computes one element, so they synchronise only at the end.
    """
    if _devices() != 2:
        return jax.lax.map(function, pair)
    share, token = Share(2, fewest=1), _ALONE.set(True)
    try:
        results = jax.lax.map(function, share.own(pair))
    finally:
        _ALONE.reset(token)
    return share.joined(results)


def side_by_side(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Any, Any]:
    """Return `(first(), second())`. With exactly two devices, each runs one of the functions."""
    if _devices() != 2:
        return first(), second()

    first, second = jax.jit(first), jax.jit(second)  # Each is then traced only once.

    def blank(job: Callable[[], Any]) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(job))

    jobs = (lambda: (first(), blank(second))), (lambda: (blank(first), second()))
    firsts, seconds = map_pair(lambda index: jax.lax.switch(index, jobs), jnp.arange(2))
    return jax.tree.map(lambda x: x[0], firsts), jax.tree.map(lambda x: x[1], seconds)
