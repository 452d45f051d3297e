"""What an algorithm is given each epoch, and what it must provide."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.config.hyper import Hyper
from evo_jax.envs.protocol import Spec

Metrics = dict[str, jax.Array]


class Batch(NamedTuple):
    """One seed's rollout. Every field starts with the axes [time, environments]."""

    obs: jax.Array
    next_obs: jax.Array  # Before any restart.
    budget: jax.Array  # [..., 1] for a policy that tracks its budget, otherwise [..., 0].
    next_budget: jax.Array
    action: jax.Array  # As the policy drew it, before clipping and scaling.
    log_prob: jax.Array
    reward: jax.Array
    cost: jax.Array
    terminated: jax.Array
    truncated: jax.Array
    diverged: jax.Array
    finished: jax.Array  # A whole episode ended here, so the three totals below are final.
    episode_return: jax.Array
    episode_cost: jax.Array
    episode_length: jax.Array

    @property
    def done(self) -> jax.Array:
        return self.terminated | self.truncated


class Algorithm(Protocol):
    """A module with these two functions. Its state is a pytree with a `policy` field."""

    def __hash__(self) -> int: ...

    def init(self, key: jax.Array, spec: Spec, hyper: Hyper) -> Any: ...

    def update(
        self, state: Any, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Hyper
    ) -> tuple[Any, Metrics]:
        """Learn from one epoch. `progress` is the share of the run's epochs already done."""


def flat(array: jax.Array) -> jax.Array:
    """Merge the time and environment axes."""
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])


def minibatches(key: jax.Array, samples: int, size: int, passes: int) -> jax.Array:
    """Indices [passes, minibatches, size] that cover all samples in each pass.

    The samples are cut into `size` runs, and a minibatch takes one from each run, from a random
    start. That spreads it over time and needs no sort, which is slow on a CPU.
    """
    size = min(size, samples)
    count = -(-samples // size)
    starts = jax.random.randint(key, (passes, 1, size), 0, count)
    within = (starts + jnp.arange(count)[:, None]) % count
    return (jnp.arange(size) * count + within) % samples


def spread(samples: int, count: int) -> np.ndarray:
    """`count` indices, one from each of as many equal runs, that favour no environment."""
    index = np.arange(count)
    golden_offsets = index * 0.6180339887 % 1.0
    return ((index + golden_offsets) * (samples / count)).astype(np.int32)


def discounted_limit(limit: float, gamma: float, horizon: int) -> jax.Array:
    """limit · (1 - γ^T) / ((1 - γ) T): the discounted cost of spending the limit evenly."""
    return limit * jnp.mean(gamma ** jnp.arange(horizon, dtype=float))
