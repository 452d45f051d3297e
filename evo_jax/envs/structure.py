"""Converts nested or multi-dimensional observations and actions to and from flat vectors.

This module does not import JAX.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

Array = Any


class Leaf(NamedTuple):
    """One array of a nested value. In the flat vector, leaves follow each other in row-major order.

    Attributes:
        path: Where the array is: a key for each dictionary, and an index for each tuple.
        shape: The array's shape, without batch axes.
        classes: The number of values of a discrete leaf, which is one-hot encoded. Otherwise 0.
        first: The lowest value of a discrete leaf.
    """

    path: tuple[str | int, ...]
    shape: tuple[int, ...]
    classes: int = 0
    first: int = 0

    @property
    def size(self) -> int:
        """The number of entries that this leaf takes in the flat vector."""
        return self.classes or math.prod(self.shape)

    def within(self, value: Any) -> Any:
        """Return this leaf's array from the nested `value`."""
        for key in self.path:
            value = value[key]
        return value


Structure = tuple[Leaf, ...]


def is_flat(structure: Structure) -> bool:
    """Return whether `structure` is a single vector, which needs no conversion."""
    return [(leaf.path, len(leaf.shape)) for leaf in structure] == [((), 1)]


def from_json(leaves: list[list[Any]]) -> Structure:
    """Rebuild a structure from JSON, in which each leaf is a list of its fields."""
    return tuple(Leaf(tuple(path), tuple(shape), *rest) for path, shape, *rest in leaves)


def parts(value: Any, path: tuple[str | int, ...] = ()) -> Iterator[tuple[tuple, Any]]:
    """Yield (path, leaf) for nested dictionaries and tuples, or Gymnasium Dict and Tuple spaces."""
    inner = getattr(value, "spaces", value)
    if not isinstance(inner, Mapping | tuple):
        yield path, value
        return
    for key, part in inner.items() if isinstance(inner, Mapping) else enumerate(inner):
        yield from parts(part, (*path, key))


def flatten(xp: Any, structure: Structure, value: Any) -> Array:
    """Concatenate the leaves of a nested value into one vector.

    Args:
        xp: The array module, `numpy` or `jax.numpy`.
        structure: The leaves to take, in order.
        value: The nested value. Its leaves may have leading batch axes, the same for all.

    Returns:
        A float array [..., size], where size is the sum of the leaves' sizes.
    """
    columns = []
    for leaf in structure:
        array = xp.asarray(leaf.within(value), float)
        batch = array.shape[: max(array.ndim - len(leaf.shape), 0)]
        if array.shape != (*batch, *leaf.shape):
            raise ValueError(f"{list(leaf.path)} has shape {array.shape}, and not {leaf.shape}")
        if leaf.classes:
            array = (array[..., None] == leaf.first + xp.arange(leaf.classes)) * 1.0
        columns.append(array.reshape(*batch, leaf.size))
    return xp.concatenate(columns, axis=-1)


def unflatten(structure: Structure, vector: Array) -> Any:
    """Split a flat action `vector` [..., size] into the nested value that `structure` describes.

    This is the inverse of `flatten` for structures without discrete leaves.
    """

    def nest(pairs: list[tuple[tuple, Array]]) -> Any:
        if not pairs[0][0]:
            return pairs[0][1]
        keys = dict.fromkeys(path[0] for path, _ in pairs)
        nested = {key: nest([(p[1:], part) for p, part in pairs if p[0] == key]) for key in keys}
        return tuple(nested.values()) if list(keys) == list(range(len(keys))) else nested

    ends = np.cumsum([leaf.size for leaf in structure])
    arrays = (vector[..., end - leaf.size : end] for leaf, end in zip(structure, ends, strict=True))
    batch = vector.shape[:-1]
    pairs = zip(structure, arrays, strict=True)
    return nest([(leaf.path, array.reshape((*batch, *leaf.shape))) for leaf, array in pairs])
