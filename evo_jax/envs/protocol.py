"""What the training loop asks of an environment."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from evo_jax.envs import structure
from evo_jax.envs.symmetry import Symmetry

# A NumPy array on the host or a JAX array on the device: task definitions serve both.
Array = Any

# An episode's steps are counted in 32 bits, so any longer time limit is this one.
LONGEST_EPISODE = 2**31 - 1
_FLOAT32_MAX = float(np.finfo(np.float32).max)
_LARGEST_VALUE = 1e18  # Its square is still finite in float32.


@dataclasses.dataclass(frozen=True)
class Spec:
    """An environment's sizes, action bounds and time limit, and any mirror symmetry."""

    observation_size: int
    action_low: tuple[float, ...]
    action_high: tuple[float, ...]
    max_episode_steps: int
    symmetry: Symmetry | None = None
    # Filled in for an environment whose own observations or actions are not one vector.
    observation_structure: structure.Structure = ()
    action_structure: structure.Structure = ()

    @classmethod
    def symmetric(cls, observation_size: int, actions: int, bound: float, steps: int) -> "Spec":
        return cls(observation_size, (-bound,) * actions, (bound,) * actions, steps)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Spec":
        low, high = tuple(fields["action_low"]), tuple(fields["action_high"])
        size, steps = int(fields["observation_size"]), int(fields["max_episode_steps"])
        symmetry = Symmetry(**fields["symmetry"]) if fields.get("symmetry") else None
        forms = (fields.get(f"{name}_structure", []) for name in ("observation", "action"))
        return cls(size, low, high, steps, symmetry, *map(structure.from_json, forms))

    @property
    def action_size(self) -> int:
        return len(self.action_low)


class Step(NamedTuple):
    """What an action did in a [seeds, environments] batch. Finished episodes restart at once."""

    obs: Array  # What to act on next: a new episode's first observation if this one ended.
    final_obs: Array  # What the action led to, before any restart.
    reward: Array
    cost: Array
    terminated: Array
    truncated: Array
    diverged: Array  # The simulation blew up: a termination, which keeps only a finite cost.
    partial: Array  # Started part-way through, or played again: no fair sample, so not reported.
    steps: Array  # How many of the task's steps the action was held for.


class JaxEnv(Protocol):
    """One environment as pure functions. Batching, restarts and the time limit are added to it."""

    @property
    def spec(self) -> Spec: ...

    def reset(self, key: jax.Array) -> tuple[Any, jax.Array]:
        """A new episode's state and observation."""

    def step(self, state: Any, action: jax.Array) -> tuple[Any, Array, Array, Array, Array]:
        """The next state, observation, reward, cost, and whether the episode terminated."""


class BatchedEnv(Protocol):
    """Hashable, since it is a static argument of the compiled epoch."""

    @property
    def spec(self) -> Spec: ...

    def __hash__(self) -> int: ...

    def reset(self, keys: jax.Array, num_envs: int, stagger: int) -> tuple[Any, jax.Array]:
        """Start `num_envs` environments for each of `keys` [seeds], out of step by `stagger`."""

    def step(
        self, state: Any, action: jax.Array, repeat: int = 1, allowance: Any = np.inf
    ) -> tuple[Any, Step]:
        """Apply `action` [seeds, environments, action size], in the task's own units.

        It is held for `repeat` steps or to its episode's end. Rewards and costs are summed. An
        episode that ends on a cost above its `allowance` is played again from the same start.
        """

    def check(self) -> None:
        """Raise any failure of the steps taken so far. Call it before trusting their results."""


def first_clocks(spec: Spec, num_envs: int, stagger: int) -> np.ndarray:
    """How far into its first episode each environment pretends to be.

    With rollouts shorter than episodes, environments in step would show each epoch only one
    phase of the episode. Whole groups share a phase, which keeps restarts rare.
    """
    phases = max(spec.max_episode_steps // stagger, 1)
    return np.arange(num_envs) % phases * stagger


def is_finite(xp: Any, values: Array) -> Array:
    """Finite in float32, which the learner works in."""
    return xp.abs(values) <= _FLOAT32_MAX


def tamed(xp: Any, values: Array, sound: Array) -> Array:
    """Zeros for `values` that are not `sound`, and the rest in a range that can be squared."""
    return xp.where(sound, xp.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE), 0.0)


def screen(xp: Any, obs: Array, reward: Array, cost: Array) -> tuple[Array, Array, Array, Array]:
    """A step's observation, reward and cost as `Step` holds them, and whether it blew up."""
    sound = xp.all(is_finite(xp, obs), axis=-1) & is_finite(xp, reward) & is_finite(xp, cost)
    obs, reward = tamed(xp, obs, sound[..., None]), tamed(xp, reward, sound)
    return obs, reward, tamed(xp, cost, is_finite(xp, cost)), ~sound
