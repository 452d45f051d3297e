"""Nested and many-dimensional observations and actions, as flat vectors. Imports no JAX."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

Array = Any


class Leaf(NamedTuple):
    """One array of a nested value. Its entries follow those of the leaves before it, row by row."""

    path: tuple[str | int, ...]  # A key for each dictionary, and an index for each tuple.
    shape: tuple[int, ...]
    classes: int = 0  # If not 0 the leaf is one of this many whole numbers, and is made one-hot.
    first: int = 0  # The lowest of those.

    @property
    def size(self) -> int:
        return self.classes or math.prod(self.shape)

    def within(self, value: Any) -> Any:
        for key in self.path:
            value = value[key]
        return value


Structure = tuple[Leaf, ...]


def is_flat(structure: Structure) -> bool:
    return [(leaf.path, len(leaf.shape)) for leaf in structure] == [((), 1)]


def from_json(leaves: list[list[Any]]) -> Structure:
    return tuple(Leaf(tuple(path), tuple(shape), *rest) for path, shape, *rest in leaves)


def parts(value: Any, path: tuple[str | int, ...] = ()) -> Iterator[tuple[tuple, Any]]:
    """Each leaf of nested dictionaries and tuples, or of such Gymnasium spaces, with its path."""
    inner = getattr(value, "spaces", value)
    if not isinstance(inner, Mapping | tuple):
        yield path, value
        return
    for key, part in inner.items() if isinstance(inner, Mapping) else enumerate(inner):
        yield from parts(part, (*path, key))


def flatten(xp: Any, structure: Structure, value: Any) -> Array:
    """[..., size], for a value whose leaves all start with the same batch axes, if any."""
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
    """The nested value of a `vector` [..., size] of actions."""

    def nest(pairs: list[tuple[tuple, Array]]) -> Any:
        if not pairs[0][0]:
            return pairs[0][1]
        keys = dict.fromkeys(path[0] for path, _ in pairs)
        nested = {key: nest([(p[1:], part) for p, part in pairs if p[0] == key]) for key in keys}
        return tuple(nested.values()) if list(keys) == list(range(len(keys))) else nested

    ends = np.cumsum([leaf.size for leaf in structure])
    arrays = (vector[..., end - leaf.size : end] for leaf, end in zip(structure, ends, strict=True))
    batch = vector.shape[:-1]
    return nest(
        [(f.path, x.reshape((*batch, *f.shape))) for f, x in zip(structure, arrays, strict=True)]
    )
