"""Reads what an environment's `action_masks()` says. Imports no JAX."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from evo_jax.envs.spaces import choices_of
from evo_jax.envs.structure import inner_spaces, parts
from evo_jax.errors import InputError

NOTHING_ALLOWED = (
    "the environment's action_masks() allows no action. Always allow one, such as doing nothing, "
    "or end the episode there."
)


def check_discrete_size(size: int, name: str, most: int = 1_000_000) -> None:
    """Refuse discrete actions or observations, as `name` says, of over `most` values."""
    if size > most:
        raise InputError(
            f"the environment's discrete {name} have {size:,} values, and the limit is {most:,}. "
            "Use an integer Box, or split them into a MultiDiscrete."
        )


def _arrays(mask: Any) -> list[Any]:
    if isinstance(mask, Mapping):
        mask = list(mask.values())
    if isinstance(mask, tuple | list):
        return [array for part in mask for array in _arrays(part)]
    return [] if mask is None else [mask]


def _size(space: Any) -> int:
    return sum(int(found.nvec.sum()) for _, part in parts(space) if (found := choices_of(part)))


def _is_by_part(spaces: Any, mask: tuple | list) -> bool:
    """Whether `mask` has an item for each of `spaces`, and is no flat list of flags."""
    return len(mask) == len(spaces) and not any(map(np.isscalar, mask))


class Masks:
    """The masks of an action space: a flag for each value of each choice, in the space's order.

    An environment gives them as one flat array, as Stable-Baselines3 has it, or nested as its
    actions are. A binary choice has two flags. None allows everything.
    """

    def __init__(self, space: Any) -> None:
        self._space = space
        self._parts = {path: found for path, part in parts(space) if (found := choices_of(part))}
        counts = [np.ravel(one.nvec) for one in self._parts.values()]
        self.counts = np.concatenate([np.zeros(0, int), *counts]).astype(int)
        self.starts, self.size = np.cumsum(self.counts) - self.counts, int(self.counts.sum())
        check_discrete_size(self.size, "actions")

    def _pieces(self, space: Any, mask: Any) -> list[Any]:
        """The arrays of `mask` in the order of `space`. None allows all that it stands for."""
        inner = inner_spaces(space)
        size = self.size if space is self._space else _size(space)
        if mask is None or (not size and space is not self._space):
            return [np.ones(size)]
        if isinstance(inner, Mapping) and isinstance(mask, Mapping):
            pairs = [(part, mask.get(key)) for key, part in inner.items()]
        elif inner is not None and isinstance(mask, tuple | list) and _is_by_part(inner, mask):
            pairs = list(
                zip(inner.values() if isinstance(inner, Mapping) else inner, mask, strict=True)
            )
        else:
            return _arrays(mask)
        return [piece for pair in pairs for piece in self._pieces(*pair)]

    def flat(self, xp: Any, mask: Any) -> Any:
        """`mask` as booleans [size], in the array module `xp`."""
        arrays = [xp.ravel(xp.asarray(array)) for array in self._pieces(self._space, mask)]
        flags = xp.concatenate([xp.zeros(0), *arrays]) != 0
        if flags.size != self.size:
            raise InputError(
                f"the environment's action_masks() gave {flags.size} values, and its actions have "
                f"{self.size} choices. Give one for each value of each discrete entry, in order."
            )
        return flags

    def leaves_a_choice(self, xp: Any, flags: Any) -> Any:
        """Whether the flat mask `flags` allows a value for every choice."""
        entries = np.repeat(np.arange(len(self.counts)), self.counts)
        return ((entries == np.arange(len(self.counts))[:, None]) & flags).any(axis=1).all()

    def checked(self, mask: Any) -> np.ndarray:
        """`mask` as booleans [size], or an `InputError` if no action could obey it."""
        flags = self.flat(np, mask)
        if self.size and not np.logical_or.reduceat(flags, self.starts).all():
            raise InputError(NOTHING_ALLOWED)
        return flags

    def of_batch(self, masks: np.ndarray | None, acts: np.ndarray) -> np.ndarray:
        """`checked` for a batch, [copies, size]. Only the copies in `acts` need an action."""
        if masks is None:
            return np.ones((len(acts), self.size), bool)
        if masks.dtype == object or masks[0].size != self.size:
            flags = np.array([self.flat(np, mask) for mask in masks])
        else:
            flags = masks.reshape(len(masks), -1) != 0
        is_stuck: Any = ~np.logical_or.reduceat(flags, self.starts, axis=1).all(axis=1)
        if (is_stuck & acts).any():
            raise InputError(NOTHING_ALLOWED)
        return flags | is_stuck[:, None]

    def allow(self, mask: Any, action: Any) -> bool:
        """Whether `mask` allows `action`, which is in the space."""
        picks = []
        for path, choices in self._parts.items():
            part = action
            for key in path:
                part = part[key]
            picks.append(np.ravel(part - choices.start))
        return not picks or bool(self.checked(mask)[self.starts + np.concatenate(picks)].all())
