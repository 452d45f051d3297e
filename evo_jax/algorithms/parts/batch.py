"""What an algorithm is given each epoch, and what it must provide."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from evo_jax.config.common import CommonSettings
from evo_jax.envs.spec import Spec
from evo_jax.violations import violates

Metrics = dict[str, jax.Array]


class Batch(NamedTuple):
    """One seed's rollout. Every field starts with the axes [time, environments].

    A row is one action, with the sums over the steps that it was held for.
    """

    obs: jax.Array
    next_obs: jax.Array  # Before any restart.
    budget: jax.Array  # The policy's context: [..., 1] with a budget or a dial, otherwise [..., 0].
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
    named_costs: Any = None  # With named costs: the episode's totals so far, [..., names].

    @property
    def done(self) -> jax.Array:
        """Where an episode ended, in either way."""
        return self.terminated | self.truncated

    def violated(self, limit: float) -> jax.Array:
        """Where a whole episode ended as a violation."""
        return self.finished & violates(self.episode_cost, limit, self.diverged)


class Exploration(NamedTuple):
    """What a learner may ask of the loop, in a field `exploration` of its state."""

    hold: jax.Array  # Actions for which a rollout keeps each draw of the noise.
    settled: jax.Array  # While true, the observations' statistics stay as they are.

    def held(self, noise: jax.Array) -> jax.Array:
        """`noise` [time, ...], with each draw repeated for `hold` actions."""
        return noise[jnp.arange(len(noise)) // self.hold * self.hold]


class Algorithm(Protocol):
    """A module or object with these two pure functions, which work on one seed.

    Its state is a `NamedTuple` of arrays with a field `policy`. The driver knows nothing else of
    it, except through these optional hooks:

    - the methods of its settings, which `CommonSettings` describes;
    - a field `exploration` in its state, which is an `Exploration`;
    - an attribute `INHERITED`: the dotted paths of the state's fields that `--init_from` carries
      over. `driver/inheritance.py` has the default.
    """

    def __hash__(self) -> int: ...

    def init(self, key: jax.Array, spec: Spec, hyper: Any) -> Any:
        """The first state. It is called once for each seed, with that seed's `key`."""

    def update(
        self, state: Any, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Any
    ) -> tuple[Any, Metrics]:
        """Learn from one epoch's `batch`. Returns the next state, and scalars for metrics.csv.

        `progress` is the share of the run's epochs that were done before this one.
        """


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


def evenly_spaced(samples: int, count: int) -> np.ndarray:
    """`count` indices, one from each of as many equal runs, that favour no environment."""
    index = np.arange(count)
    golden_offsets = index * 0.6180339887 % 1.0
    return ((index + golden_offsets) * (samples / count)).astype(np.int32)


def first_horizon(spec: Spec, hyper: CommonSettings) -> int:
    """An episode's length, before any is known. A time limit may be far longer than any episode."""
    return min(spec.max_episode_steps, hyper.steps_per_epoch)


def horizon(batch: Batch, spec: Spec, hyper: CommonSettings) -> jax.Array:
    """How many steps an episode lasts: as those that ended did, if any has."""
    terminations = jnp.maximum(batch.terminated.sum(), 1)
    so_far = jnp.maximum(hyper.steps_per_epoch / terminations, batch.episode_length.max())
    guess = jnp.minimum(so_far, float(spec.max_episode_steps))
    measured = jnp.mean(batch.episode_length, where=batch.finished)
    return jnp.where(batch.finished.any(), measured, guess)


def discounted_limit(limit: float, gamma: float, steps: ArrayLike) -> jax.Array:
    """limit · (1 - γ^T) / ((1 - γ) T): the discounted cost of spending the limit over T steps."""
    rate = jnp.maximum(-jnp.log(gamma), 1e-20)
    return limit * jnp.expm1(-rate * steps) / (jnp.expm1(-rate) * steps)


def charge_blow_ups(batch: Batch, spec: Spec, hyper: CommonSettings) -> Batch:
    """The batch as a learner sees it, in which a blow-up is worse than any way of going on.

    It earns less than the batch's worst reward for ever, and costs as much as its worst cost for
    ever, plus twice the limit.
    """
    ever = 1 / jnp.maximum(1 - hyper.discount, 1e-7)
    reward = ever * (jnp.minimum(batch.reward.min(), 0.0) - jnp.abs(batch.reward).mean())
    usual = jnp.max(batch.cost, initial=0.0, where=~batch.diverged)
    charge = 2 * hyper.cost_limit + usual * jnp.minimum(ever, float(spec.max_episode_steps))
    charge = jnp.where(charge > 0, charge, 1.0) + jnp.maximum(-batch.episode_cost, 0.0)
    charge = jnp.where(batch.diverged, charge, 0.0)
    return batch._replace(
        reward=jnp.where(batch.diverged, reward, batch.reward),
        cost=batch.cost + charge,
        episode_cost=batch.episode_cost + charge,
    )
