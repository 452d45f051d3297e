"""What the training loop asks of an environment."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from evo_jax.envs.spec import FLOAT32_MAX, Spec

# A NumPy array on the host or a JAX array on the device: task definitions serve both.
Array = Any

_LARGEST_VALUE = 1e18  # Its square is still finite in float32.


class Step(NamedTuple):
    """What an action did in a [seeds, environments] batch. Finished episodes restart at once."""

    obs: Array  # What to act on next: a new episode's first observation if this one ended.
    final_obs: Array  # What the action led to, before any restart.
    reward: Array
    cost: Array
    terminated: Array
    truncated: Array
    diverged: Array  # The simulation blew up: a termination, which keeps only a finite cost.
    partial: Array  # The episode was cut short to stagger the environments, and is not reported.
    steps: Array  # How many of the task's steps the action was held for.
    named_costs: Array = None  # The episode's totals of named costs and watched values so far.


class JaxEnv(Protocol):
    """One environment as pure functions. Batching, restarts and the time limit are added to it."""

    @property
    def spec(self) -> Spec: ...

    def reset(self, key: jax.Array) -> tuple[Any, jax.Array]:
        """A new episode's state and observation."""

    def step(self, state: Any, action: jax.Array) -> tuple[Any, Array, Array, Array, Array]:
        """The next state, observation, reward, cost, and whether the episode terminated."""


@runtime_checkable
class StagedEnv(JaxEnv, Protocol):
    """A `JaxEnv` whose `step` also comes in three stages, so that each runs only where needed."""

    def advance(self, state: Any, action: jax.Array) -> tuple[Any, Array, Array, Array]:
        """The next state, the reward, the cost, and whether the state needs `renew`."""

    def renew(self, state: Any) -> tuple[Any, Array]:
        """Rare, costly work such as placing a new goal: the state, and whether it terminated."""

    def observe(self, state: Any, action: jax.Array) -> Array:
        """The observation [observation size] of a state that `action` led to."""


class BatchedEnv(Protocol):
    """Environments in a [seeds, environments] batch, which restart by themselves.

    It is hashable, since it is a static argument of the compiled epoch.
    """

    @property
    def spec(self) -> Spec: ...

    @property
    def on_host(self) -> bool:
        """Whether its steps are callbacks to a simulator outside JAX."""

    def __hash__(self) -> int: ...

    def reset(self, keys: jax.Array, num_envs: int, stagger: int) -> tuple[Any, jax.Array]:
        """Start `num_envs` environments for each of `keys` [seeds], out of step by `stagger`.

        Returns the batch's state, and the observations [seeds, environments, observation size].
        """

    def prepared(self, state: Any, steps: int) -> Any:
        """`state`, with any work for its next `steps` steps done ahead. 0 steps drops that work."""

    def step(self, state: Any, action: jax.Array, repeat: int = 1) -> tuple[Any, Step]:
        """Apply `action` [seeds, environments, action size], in the task's own units.

        It is held for `repeat` steps or to its episode's end. Rewards and costs are summed.
        """

    def run(self, program: Callable[..., Any], *arguments: Any) -> Any:
        """Call a compiled `program` that steps this batch."""

    def check(self) -> None:
        """Raise any failure of the steps taken so far. Call it before trusting their results."""


def info_of(env: JaxEnv, state: Any) -> Mapping[str, Any]:
    """What the optional method `info` of a JAX environment says of a state."""
    return env.info(state) if hasattr(env, "info") else {}


def first_clocks(spec: Spec, num_envs: int, stagger: int) -> np.ndarray:
    """How far into its first episode each environment pretends to be.

    With rollouts shorter than episodes, environments in step would show each epoch only one
    phase of the episode. Whole groups share a phase, which keeps restarts rare.
    """
    phases = max(spec.max_episode_steps // stagger, 1)
    return np.arange(num_envs) % phases * stagger


def is_finite(xp: Any, values: Array) -> Array:
    """Finite in float32, which the learner works in."""
    return xp.abs(values) <= FLOAT32_MAX


def sanitised(xp: Any, values: Array, sound: Array) -> Array:
    """Zeros for `values` that are not `sound`, and the rest in a range that can be squared."""
    return xp.where(sound, xp.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE), 0.0)


def screen(xp: Any, obs: Array, reward: Array, cost: Array) -> tuple[Array, Array, Array, Array]:
    """A step's observation, reward and cost as `Step` holds them, and whether it blew up."""
    cost_axes = tuple(range(xp.ndim(reward), xp.ndim(cost)))
    sound = xp.all(is_finite(xp, obs), axis=-1) & is_finite(xp, reward)
    sound &= xp.all(is_finite(xp, cost), axis=cost_axes)
    obs, reward = sanitised(xp, obs, sound[..., None]), sanitised(xp, reward, sound)
    return obs, reward, sanitised(xp, cost, is_finite(xp, cost)), ~sound
