"""Reads Gymnasium's action spaces by their attributes, and stands in for them. Imports no JAX."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from evo_jax.envs.structure import Leaf, Structure, nested, parts
from evo_jax.errors import InputError

_EXACT_IN_FLOAT32 = 2**24


class BoxSpace(NamedTuple):
    """A box of real or whole numbers."""

    low: np.ndarray
    high: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype


class Choices(NamedTuple):
    """An array of choices. Each is one of `nvec` whole numbers, which count up from `start`."""

    start: np.ndarray
    nvec: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nvec.shape

    @property
    def dtype(self) -> np.dtype:
        return self.start.dtype


class Parts(NamedTuple):
    """A dictionary or a tuple of spaces."""

    spaces: Any


def choices_of(space: Any) -> Choices | None:
    """`space` as `Choices`, if it is a `Discrete`, `MultiDiscrete` or `MultiBinary`."""
    if hasattr(space, "nvec"):
        return Choices(getattr(space, "start", 0) + 0 * space.nvec, space.nvec)
    if not hasattr(space, "n"):
        return None
    if space.shape:
        return Choices(np.zeros(space.shape, int), np.full(space.shape, 2))
    return Choices(np.array(getattr(space, "start", 0)), np.array(space.n))


def flat_actions(space: Any) -> tuple[np.ndarray, np.ndarray, Structure]:
    """The lowest and the highest value of each entry of a flat action, and the action's parts."""
    lows, highs, leaves = [], [], []
    if isinstance(inner := getattr(space, "spaces", None), Mapping) and 0 in inner:
        raise InputError("the environment's actions have numbers as keys. Use text, or a Tuple.")
    for path, part in parts(space):
        if choices := choices_of(part):
            low, high = choices.start, choices.start + choices.nvec.astype(int) - 1
        elif hasattr(part, "low"):
            low, high = part.low, part.high
        else:
            raise InputError(
                f"the environment's actions hold a {type(part).__name__}, which cannot be trained. "
                "Use Box, Discrete, MultiDiscrete, MultiBinary, and Dict or Tuple spaces of them. "
                "`verify` takes any space."
            )
        is_whole = np.dtype(part.dtype).kind != "f"
        if is_whole and np.abs(np.array([low, high], float)).max() > _EXACT_IN_FLOAT32:
            raise InputError(
                f"the environment's actions are whole numbers from {low} to {high}. Give bounds "
                f"within ±{_EXACT_IN_FLOAT32:,}, which a policy can tell apart."
            )
        dtype = np.dtype(part.dtype).name if is_whole else ""
        leaves.append(Leaf(path, tuple(part.shape), dtype=dtype, choice=choices is not None))
        lows.append(np.ravel(low))
        highs.append(np.ravel(high))
    return np.concatenate(lows, dtype=float), np.concatenate(highs, dtype=float), tuple(leaves)


def space_of(low: tuple[float, ...], high: tuple[float, ...], structure: Structure) -> Any:
    """A space that `flat_actions` would describe so."""
    structure, bounds, spaces = structure or (Leaf((), (len(low),)),), np.array([low, high]), []
    for leaf in structure:
        own, bounds = np.split(bounds, [leaf.size], axis=1)
        least, most = (np.asarray(x.reshape(leaf.shape), leaf.dtype or np.float32) for x in own)
        count = np.asarray(most.astype(int) - least + 1) if leaf.choice else None
        spaces.append(BoxSpace(least, most) if count is None else Choices(least, count))

    def wrapped(value: Any) -> Any:
        if isinstance(value, dict):
            return Parts({key: wrapped(part) for key, part in value.items()})
        return Parts(tuple(map(wrapped, value))) if type(value) is tuple else value

    return wrapped(nested(structure, spaces))
