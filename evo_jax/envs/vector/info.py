"""Reads what a vector environment reports of each of its copies. Imports no JAX."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from evo_jax.errors import InputError

_FINAL = ("final_info", "final_obs")


def mapped(function: Callable[..., Any], *values: Any) -> Any:
    """`function` of the arrays at each place of `values`, which are nested alike."""
    if isinstance(first := values[0], Mapping):
        return {key: mapped(function, *(one[key] for one in values)) for key in first}
    if isinstance(first, tuple):
        return tuple(mapped(function, *parts) for parts in zip(*values, strict=True))
    return function(*values)


def of_copy(batch: Any, index: int) -> Any:
    """One copy's own part of a nested `batch`."""
    return mapped(lambda array: array[index].copy(), batch)


def stacked(values: list[Any]) -> Any:
    """The nested batch of `values`, which has one for each copy."""
    return mapped(lambda *parts: np.array(parts), *values)


def for_each_copy(value: Any, width: int, what: str) -> np.ndarray:
    """`value` as an array [width, ...], or an `InputError` that calls it `what`."""
    if (array := np.asarray(value)).shape[:1] != (width,):
        raise InputError(
            f"the vector environment gave shape {array.shape} for {what}. Give an array whose "
            f"first axis has its {width} copies."
        )
    return array


def _names(level: Mapping[Any, Any]) -> list[Any]:
    """The keys of `level`, without the masks that say which copies have each."""
    return [key for key in level if not (str(key)[:1] == "_" and key[1:] in level)]


class BatchInfo:
    """The `info` of a reset or a step of `width` copies.

    Beside each key, `_key` may say which copies have it. Copies that have `restarted` within the
    step have that step's values under `final_info`.
    """

    def __init__(self, info: Any, width: int, restarted: np.ndarray | None = None) -> None:
        if not isinstance(info, Mapping) or not isinstance(info.get("final_info", {}), Mapping):
            raise InputError(
                "the vector environment's info must be a dictionary of arrays, as Gymnasium has it "
                "from version 1.1. Leave out the wrapper DictInfoToList."
            )
        self._width, self._restarted = width, restarted if "final_info" in info else None
        self._sources = [info] if self._restarted is None else [info, info["final_info"]]

    def _levels(self, path: tuple) -> list[Any]:
        levels = self._sources
        for key in path:
            levels = [one.get(key) if isinstance(one, Mapping) else None for one in levels]
        return levels

    def names(self, *path: Any) -> list[Any]:
        """The keys of the dictionary at `path`. Anything else there has none."""
        levels = (one for one in self._levels(path) if isinstance(one, Mapping))
        return list(dict.fromkeys(k for one in levels for k in _names(one) if k not in _FINAL))

    def arrays(self, *path: Any) -> list[Any]:
        """What lies at `path`, in the `info` itself and under `final_info`."""
        return [one for one in self._levels(path) if one is not None]

    def column(self, *path: Any) -> tuple[Any, Any]:
        """The values [width, ...] at `path`, or None, and which copies have them.

        Where there is a `final_info`, a restarted copy's other values are taken for its reset's.
        """
        key, values, is_set = path[-1], None, np.False_
        for is_final, level in enumerate(self._levels(path[:-1])):
            if not isinstance(level, Mapping) or level.get(key) is None:
                continue
            own = for_each_copy(level[key], self._width, f"info[{key!r}]")
            has = level.get(f"_{key}", np.True_)
            if self._restarted is not None:
                has = has & (self._restarted if is_final else ~self._restarted)
            if values is not None:
                own = np.where(np.reshape(has, (-1, *[1] * (own.ndim - 1))), own, values)
            values, is_set = own, is_set | has
        return values, is_set

    def numbers(self, *path: Any) -> tuple[Any, Any]:
        """As `column`, but with numbers for what Gymnasium keeps as objects, such as lists."""
        values, is_set = self.column(*path)
        if values is not None and values.dtype == object and np.any(is_set):
            own = np.array(values[np.broadcast_to(is_set, self._width)].tolist())
            values = np.zeros((self._width, *own.shape[1:]), own.dtype)
            values[np.broadcast_to(is_set, self._width)] = own
        return values, is_set

    def of(self, index: int, *path: Any) -> dict[Any, Any]:
        """One copy's `info`, as a single environment would give it."""
        found: dict[Any, Any] = {}
        for key in self.names(*path):
            if self.names(*path, key):
                found |= {key: inner} if (inner := self.of(index, *path, key)) else {}
            elif {np.shape(one)[:1] for one in self.arrays(*path, key)} == {(self._width,)}:
                values, is_set = self.column(*path, key)
                if np.broadcast_to(is_set, self._width)[index]:
                    found[key] = values[index : index + 1].copy()[0]
        return found
