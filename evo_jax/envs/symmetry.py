"""A task's mirror symmetry. This module does not import JAX."""

import dataclasses
from typing import Any

import numpy as np

Array = Any


@dataclasses.dataclass(frozen=True)
class Symmetry:
    """A reflection that preserves a task's initial distribution, dynamics, reward and cost.

    Entry i of a reflected observation is `observation_signs[i] * obs[observation_order[i]]`.
    Actions are reflected in the same way, about the middle of their range.

    Attributes:
        observation_signs: 1 or -1 for each entry of the observation.
        action_signs: 1 or -1 for each entry of the action.
        side: A weight for each entry of the observation. If an observation's dot product with it is
            negative, the policy reflects the observation and then reflects its action back. So the
            network has to learn only half of the observation space.
        observation_order: A permutation of the observation's entries. Default: the identity.
        action_order: A permutation of the action's entries. Default: the identity.
    """

    observation_signs: tuple[float, ...]
    action_signs: tuple[float, ...]
    side: tuple[float, ...]
    observation_order: tuple[int, ...] = ()
    action_order: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        """Fill in the default orders, and convert every field to a tuple so that it is hashable."""
        sizes = {"observation_order": self.observation_signs, "action_order": self.action_signs}
        for name, values in list(vars(self).items()):
            if name in sizes and not len(values):
                values = range(len(sizes[name]))
            object.__setattr__(self, name, tuple(map(int if name in sizes else float, values)))

    def observation(self, obs: Array) -> Array:
        """Return the reflection of `obs` [..., observation size]."""
        return obs[..., np.array(self.observation_order)] * np.array(self.observation_signs, "f4")

    def action(self, action: Array) -> Array:
        """Return the reflection of `action` [..., action size], whose range is centred on 0."""
        return action[..., np.array(self.action_order)] * np.array(self.action_signs, "f4")

    def reflects(self, obs: Array) -> Array:
        """Return a mask [..., 1] of which `obs` [..., observation size] the policy reflects."""
        return obs @ np.array(self.side, "f4")[:, None] < 0
