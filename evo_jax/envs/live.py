"""One live copy of an environment, as a plain loop steps it. Imports no JAX."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np


class Outcome(NamedTuple):
    """What one step gave. The observation is as the environment has it."""

    obs: Any
    reward: float
    cost: Any  # A number, or with named costs an array in the order of their names.
    terminated: bool
    truncated: bool
    info: Mapping[str, Any]


class LiveCopy(Protocol):
    """Any kind of environment, playing one episode at a time."""

    action_space: Any
    enforces_mask: bool  # Whether an action that `mask` forbids must never be sent.

    def reset(self, seed: int, other_seed: int | None = None) -> tuple[Any, Mapping[str, Any]]:
        """The first observation of the episode that `seed` selects, and its `info`.

        Generators that the reset does not seed itself get `other_seed`, by default the same. They
        then vary freely even where `--reset_seeds` allows few seeds.
        """

    def step(self, action: Any) -> Outcome:
        """Take an action of `action_space`."""

    def mask(self) -> Any:
        """The actions that are allowed now, or None if the environment does not say."""

    def close(self) -> None:
        """Release whatever the copy holds."""


def own_copy(obs: Any) -> Any:
    """A copy of `obs` for a controller, which may write into it or keep it."""
    return obs.copy() if type(obs) is np.ndarray else copy.deepcopy(obs)


def leaves(value: Any, path: tuple = ()) -> Iterator[tuple[tuple, np.ndarray]]:
    """Each array in a nested value, with its path. What is not numbers becomes an array of text."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf":  # The usual case, taken first.
        yield path, value
    elif isinstance(value, Mapping):
        for key, part in value.items():
            yield from leaves(part, (*path, key))
    elif isinstance(value, tuple | list):
        for index, part in enumerate(value):
            yield from leaves(part, (*path, index))
    elif value is not None:
        array = np.asarray(value)
        yield path, array if array.dtype.kind in "biuf" else np.asarray(str(value))


def numbers(value: Any) -> np.ndarray:
    """All the numbers in a nested value, as one vector."""
    arrays = [array.ravel() for _, array in leaves(value) if array.dtype.kind != "U"]
    return np.concatenate([np.zeros(0), *arrays])
