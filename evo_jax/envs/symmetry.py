"""A task's mirror symmetry. Imports no JAX."""

import dataclasses
from typing import Any

import numpy as np

Array = Any


@dataclasses.dataclass(frozen=True)
class Symmetry:
    """A reflection that changes neither a task's starts, its dynamics, its reward nor its cost.

    Entry i of a reflected observation is `observation_signs[i] * obs[observation_order[i]]`, and
    likewise for actions, about the middle of their range. An order left out moves no entry.
    A policy reflects the observations whose product with `side` is negative, and so learns only
    half of them.
    """

    observation_signs: tuple[float, ...]
    action_signs: tuple[float, ...]
    side: tuple[float, ...]
    observation_order: tuple[int, ...] = ()
    action_order: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        sizes = {"observation_order": self.observation_signs, "action_order": self.action_signs}
        for name, values in list(vars(self).items()):
            if name in sizes and not len(values):
                values = range(len(sizes[name]))
            object.__setattr__(self, name, tuple(map(int if name in sizes else float, values)))

    def observation(self, obs: Array) -> Array:
        return obs[..., np.array(self.observation_order)] * np.array(self.observation_signs, "f4")

    def action(self, action: Array) -> Array:
        return action[..., np.array(self.action_order)] * np.array(self.action_signs, "f4")

    def reflects(self, obs: Array) -> Array:
        """[..., 1]: whether a policy sees `obs` in the mirror."""
        return obs @ np.array(self.side, "f4")[:, None] < 0
