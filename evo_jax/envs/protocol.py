"""What the training loop asks of an environment."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

# A NumPy array on the host or a JAX array on the device: task definitions serve both.
Array = Any

# Beyond this a simulation has blown up, and squares of its values near float32's range.
DIVERGED_ABOVE = 1e10


@dataclasses.dataclass(frozen=True)
class Spec:
    """An environment's sizes, action bounds and time limit."""

    observation_size: int
    action_low: tuple[float, ...]
    action_high: tuple[float, ...]
    max_episode_steps: int

    @classmethod
    def symmetric(cls, observation_size: int, actions: int, bound: float, steps: int) -> "Spec":
        return cls(observation_size, (-bound,) * actions, (bound,) * actions, steps)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Spec":
        low, high = tuple(fields["action_low"]), tuple(fields["action_high"])
        return cls(int(fields["observation_size"]), low, high, int(fields["max_episode_steps"]))

    @property
    def action_size(self) -> int:
        return len(self.action_low)


class Step(NamedTuple):
    """One step of a [seeds, environments] batch, in which finished episodes restart at once."""

    obs: Array  # What to act on next: a new episode's first observation if this one ended.
    final_obs: Array  # What the action led to, before any restart.
    reward: Array
    cost: Array
    terminated: Array
    truncated: Array
    diverged: Array  # The simulation blew up. The step is a termination, with zeros for values.
    partial: Array  # The episode was started part-way through, so it must not be reported.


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

    def step(self, state: Any, action: jax.Array) -> tuple[Any, Step]:
        """Apply `action` [seeds, environments, action size], in the task's own units."""

    def check(self) -> None:
        """Raise any failure of the steps taken so far. Call it before trusting their results."""


def first_clocks(spec: Spec, num_envs: int, stagger: int) -> np.ndarray:
    """How far into its first episode each environment pretends to be.

    With rollouts shorter than episodes, environments in step would show each epoch only one
    phase of the episode. Whole groups share a phase, which keeps restarts rare.
    """
    phases = max(spec.max_episode_steps // stagger, 1)
    return np.arange(num_envs) % phases * stagger


def is_sound(xp: Any, obs: Array, reward: Array, cost: Array) -> Array:
    """Whether each environment's values are finite and of a sane size."""
    sound = xp.all(xp.abs(obs) < DIVERGED_ABOVE, axis=-1)
    return sound & (xp.abs(reward) < DIVERGED_ABOVE) & (xp.abs(cost) < DIVERGED_ABOVE)
