"""The description of an environment. Imports no JAX."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from evo_jax.envs import structure
from evo_jax.envs.spaces import flat_actions, space_of
from evo_jax.envs.symmetry import Symmetry

# An episode's steps are counted in 32 bits, so any longer time limit is this one.
LONGEST_EPISODE = 2**31 - 1
RESET_SEEDS = 2**31  # A reset's seed is below this, unless the user gives a lower number.
FLOAT32_MAX = 3.4028234663852886e38
UNBOUNDED = (
    1e30  # Libraries write "no bound" as float32's largest value, or a round number near it.
)


class Inputs(NamedTuple):
    """The parts of a policy's input, in their order. Each is [..., size], and may be empty."""

    obs: Any
    mask: Any  # 1 for each allowed value of each choice, and otherwise 0.
    proposal: Any  # The flat action of the controller that the policy corrects.
    memory: Any


@dataclasses.dataclass(frozen=True)
class Spec:
    """An environment's sizes, action bounds and time limit, and any mirror symmetry.

    Attributes:
        observation_size: the length of an observation, flattened.
        action_low: the lower bound of each entry of an action.
        action_high: the upper bound of each entry.
        max_episode_steps: the time limit. None says that episodes end by themselves.
        symmetry: a reflection that leaves the task unchanged, if there is one.
    """

    observation_size: int
    action_low: tuple[float, ...]
    action_high: tuple[float, ...]
    max_episode_steps: int
    symmetry: Symmetry | None = None
    # Filled in for an environment whose own observations or actions are not one vector.
    observation_structure: structure.Structure = ()
    action_structure: structure.Structure = ()
    # Filled in for an environment with named costs. A cost then has a last axis, in this order.
    cost_names: tuple[str, ...] = ()
    # The keys of `info` that training records. Their values follow the costs, on the same axis.
    watched: tuple[str, ...] = ()
    # Subtracted from an observation before it becomes float32, if it lies very far from zero.
    observation_offset: tuple[float, ...] = ()
    # Whether the environment has `action_masks()`.
    masked: bool = False
    # The rest is filled in for training. These keys of the observation are hidden from the policy.
    critic_only: tuple[str, ...] = ()
    # For a policy that corrects a controller: its largest change, as a share of an action's range.
    correction: float = 0.0
    max_roughness: float = 1.0  # The most that the corrected action may have. 1 is no limit.
    # For a policy with a memory: its length, and the steps from one update of it to the next.
    memory_size: int = 0
    memory_period: int = 1

    @classmethod
    def symmetric(cls, observation_size: int, actions: int, bound: float, steps: int) -> "Spec":
        """A spec whose `actions` entries each range from `-bound` to `bound`."""
        return cls(observation_size, (-bound,) * actions, (bound,) * actions, steps)

    @classmethod
    def with_actions(cls, observation_size: int, space: Any, steps: int) -> "Spec":
        """A spec whose actions are those of a Gymnasium `space`, which may be discrete or mixed."""
        low, high, form = flat_actions(space)
        form = () if structure.is_flat(form) else form
        bounds = tuple(low.tolist()), tuple(high.tolist())
        return cls(observation_size, *bounds, steps, action_structure=form)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Spec":
        """The spec that `dataclasses.asdict` turned into `fields`."""
        low, high = tuple(fields["action_low"]), tuple(fields["action_high"])
        size, steps = int(fields["observation_size"]), int(fields["max_episode_steps"])
        symmetry = Symmetry(**fields["symmetry"]) if fields.get("symmetry") else None
        obs, action = (
            structure.from_json(fields.get(f"{name}_structure", []))
            for name in ("observation", "action")
        )
        names, watched, offset = (
            tuple(fields.get(name, ())) for name in ("cost_names", "watched", "observation_offset")
        )
        spec = cls(size, low, high, steps, symmetry, obs, action, names, watched, offset)
        return dataclasses.replace(
            spec,
            masked=bool(fields.get("masked")),
            critic_only=tuple(fields.get("critic_only", ())),
            correction=float(fields.get("correction", 0)),
            max_roughness=float(fields.get("max_roughness", 1)),
            memory_size=int(fields.get("memory_size", 0)),
            memory_period=int(fields.get("memory_period", 1)),
        )

    def with_time_limit(self, steps: int) -> "Spec":
        """This spec with another time limit."""
        return dataclasses.replace(self, max_episode_steps=steps)

    @property
    def episode_steps(self) -> int | None:
        """The time limit, unless it is too long to say anything of an episode's length."""
        return self.max_episode_steps if self.max_episode_steps <= 100_000 else None

    @property
    def cost_shape(self) -> tuple[int, ...]:
        """The shape of one step's cost, with any watched values."""
        if not (self.cost_names or self.watched):
            return ()
        return (max(len(self.cost_names), 1) + len(self.watched),)

    @property
    def action_size(self) -> int:
        """The length of an action, flattened."""
        return len(self.action_low)

    @property
    def action_space(self) -> Any:
        """A stand-in for the Gymnasium space of these actions."""
        return space_of(self.action_low, self.action_high, self.action_structure)

    def _entries(self, flags: list[bool]) -> np.ndarray:
        if not flags:
            return np.zeros(self.action_size, bool)
        return np.repeat(flags, [leaf.size for leaf in self.action_structure])

    @property
    def is_whole(self) -> np.ndarray:
        """Which entries of a flat action are whole numbers, choices included."""
        return self._entries([bool(leaf.dtype) for leaf in self.action_structure])

    @property
    def is_choice(self) -> np.ndarray:
        """Which entries of a flat action are choices."""
        return self._entries([leaf.choice for leaf in self.action_structure])

    @property
    def choice_counts(self) -> tuple[int, ...]:
        """How many values each choice has."""
        counts = np.subtract(self.action_high, self.action_low)[self.is_choice] + 1
        return tuple(counts.astype(int).tolist())

    @property
    def visible_structure(self) -> structure.Structure:
        """The parts of an observation that the policy sees."""
        return tuple(leaf for leaf in self.observation_structure if self._is_visible(leaf))

    def _is_visible(self, leaf: structure.Leaf) -> bool:
        return not leaf.path or str(leaf.path[0]) not in self.critic_only

    @property
    def visible(self) -> np.ndarray:
        """The indices of the entries of a flat observation that the policy sees."""
        if not (form := self.observation_structure):
            return np.arange(self.observation_size)
        flags = np.repeat([self._is_visible(leaf) for leaf in form], [leaf.size for leaf in form])
        return np.flatnonzero(flags)

    @functools.cached_property
    def input_sizes(self) -> Inputs:
        """The length of each part of a policy's input."""
        mask = sum(self.choice_counts) if self.masked else 0
        proposal = self.action_size if self.correction else 0
        return Inputs(self.observation_size, mask, proposal, self.memory_size)

    @property
    def input_size(self) -> int:
        """The length of a policy's input, which training calls an observation."""
        return sum(self.input_sizes)

    @property
    def reported_size(self) -> int:
        """The length of what a step in training reports: a policy's input, less its memory."""
        return self.input_size - self.memory_size

    def split(self, inputs: Any) -> Inputs:
        """The parts of `inputs` [..., size]. Any that lie beyond its end are empty."""
        ends = np.cumsum(self.input_sizes).tolist()
        return Inputs._make(inputs[..., a:b] for a, b in zip([0, *ends[:-1]], ends, strict=True))
