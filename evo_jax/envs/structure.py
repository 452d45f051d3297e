"""Converts nested or multi-dimensional observations and actions to and from flat vectors.

This module does not import JAX.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from evo_jax.errors import InputError
from evo_jax.files import DEEPEST

Array = Any


class Leaf(NamedTuple):
    """One array of a nested value. In the flat vector, leaves follow each other in row-major order.

    Attributes:
        path: Where the array is: a key for each dictionary, and an index for each tuple.
        shape: The array's shape, without batch axes.
        classes: The number of values of a discrete leaf, which is one-hot encoded. Otherwise 0.
        first: The lowest value of a discrete leaf.
        dtype: For an action of whole numbers, their NumPy type. It is empty for real numbers.
        choice: Whether those whole numbers name choices, which have no order.
    """

    path: tuple[str | int, ...]
    shape: tuple[int, ...]
    classes: int = 0
    first: int = 0
    dtype: str = ""
    choice: bool = False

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
    return [(leaf.path, len(leaf.shape), leaf.dtype) for leaf in structure] == [((), 1, "")]


def from_json(leaves: list[list[Any]]) -> Structure:
    """Rebuild a structure from JSON, in which each leaf is a list of its fields."""
    return tuple(Leaf(tuple(path), tuple(shape), *rest) for path, shape, *rest in leaves)


def inner_spaces(space: Any) -> Any:
    """The parts of a Dict or Tuple space, or None. A `OneOf` has alternatives, and no parts."""
    return None if type(space).__name__ == "OneOf" else getattr(space, "spaces", None)


def parts(value: Any, path: tuple[str | int, ...] = ()) -> Iterator[tuple[tuple, Any]]:
    """Yield (path, leaf) for nested dictionaries and tuples, or Gymnasium Dict and Tuple spaces."""
    if len(path) > DEEPEST:
        raise InputError(f"the environment's spaces are nested over {DEEPEST} deep. Flatten them.")
    inner = value if (spaces := inner_spaces(value)) is None else spaces
    if not isinstance(inner, Mapping | tuple) or hasattr(inner, "shape"):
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
        A float array [..., size], where size is the sum of the leaves' sizes. Without a structure,
        `value` is returned as it is.
    """
    if not structure:
        return value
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


def nested(structure: Structure, values: Iterable[Any]) -> Any:
    """Return dictionaries and tuples that hold each of `values` at the path of its leaf."""

    def nest(pairs: list[tuple[tuple, Any]]) -> Any:
        if not pairs[0][0]:
            return pairs[0][1]
        keys = dict.fromkeys(path[0] for path, _ in pairs)
        inner = {key: nest([(p[1:], part) for p, part in pairs if p[0] == key]) for key in keys}
        return tuple(inner.values()) if list(keys) == list(range(len(keys))) else inner

    return nest([(leaf.path, value) for leaf, value in zip(structure, values, strict=True)])


def unflatten(structure: Structure, vector: Array) -> Any:
    """Split a flat `vector` [..., size] into the nested value that `structure` describes.

    This is the inverse of `flatten`, except that a one-hot leaf stays one-hot. Leaves of whole
    numbers get their own type. Without a structure, the vector is returned as it is.
    """
    if not structure:
        return vector
    arrays, start = [], 0
    for leaf in structure:
        shape = (leaf.classes,) if leaf.classes else leaf.shape
        array = vector[..., start : start + leaf.size].reshape((*vector.shape[:-1], *shape))
        arrays.append(_in_own_type(leaf, array))
        start += leaf.size
    return nested(structure, arrays)


def _in_own_type(leaf: Leaf, array: Array) -> Array:
    if not leaf.dtype:
        return array
    if not isinstance(array, np.ndarray):  # JAX has no 64-bit integers unless it is asked to.
        return array.astype(int if leaf.dtype.endswith("64") else leaf.dtype)
    return int(array) if leaf.choice and not array.ndim else array.astype(leaf.dtype)
