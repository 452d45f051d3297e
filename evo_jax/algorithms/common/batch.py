"""The interface of an algorithm, the batch that it gets in each epoch, and helpers for batches."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from evo_jax.envs.spec import Spec
from evo_jax.settings.common import CommonSettings
from evo_jax.violations import violates

Metrics = dict[str, jax.Array]


def context_of(carry: jax.Array, condition: jax.Array | None) -> jax.Array:
    """Whichever of the two is not empty. No policy has both."""
    return carry if condition is None or carry.shape[-1] else condition


class Batch(NamedTuple):
    """One seed's rollout. Every field starts with the axes [time, environments].

    Each entry is one action. If actions are repeated, its reward and cost are sums over the
    repeats.
    """

    obs: jax.Array
    next_obs: jax.Array  # Where an episode ended, its last observation, from before the reset.
    carry: jax.Array  # Saute's remaining budget, [..., 1]. For other policies it is [..., 0].
    next_carry: jax.Array
    action: jax.Array  # As the policy drew it, before clipping and scaling.
    log_prob: jax.Array
    reward: jax.Array
    cost: jax.Array
    terminated: jax.Array
    truncated: jax.Array
    diverged: jax.Array  # The simulation gave a non-finite value. It also counts as terminated.
    finished: jax.Array  # A whole episode ended here, so the three totals below are final.
    episode_return: jax.Array
    episode_cost: jax.Array
    episode_length: jax.Array
    named_costs: Any = None  # With named costs: the episode's totals so far, [..., names].
    features: Any = None  # What the policy was given: `policy.features(obs, context)`.
    output: Any = None  # What its network made of them.
    condition: Any = None  # The environment's position on a dial, [..., 1], or else [..., 0].
    cost_unit: Any = None  # The typical cost of a step that has any. All its entries are equal.

    @property
    def context(self) -> jax.Array:
        """What the policy saw beside the observation: its carry or its condition."""
        return context_of(self.carry, self.condition)

    @property
    def next_context(self) -> jax.Array:
        """The same at `next_obs`."""
        return context_of(self.next_carry, self.condition)

    @property
    def done(self) -> jax.Array:
        """A mask [time, environments] of where an episode was terminated or truncated."""
        return self.terminated | self.truncated

    def violated(self, limit: float) -> jax.Array:
        """Return a mask [time, environments] of the episodes that finished as violations."""
        return self.finished & violates(self.episode_cost, limit, self.diverged)


def cost_unit(batch: Batch) -> jax.Array | float:
    """The cost that counts as 1 wherever cost meets a multiplier or a gain."""
    return 1.0 if batch.cost_unit is None else batch.cost_unit[0, 0]


class Algorithm(Protocol):
    """A module or object with these two pure functions, which work on one seed.

    Its state is a `NamedTuple` of arrays with a field `policy`. Training knows nothing else of
    it, except through these optional hooks:

    - the methods of its settings, which `CommonSettings` describes;
    - an attribute `INHERITED`: the dotted paths of the state's fields that `--init_from` carries
      over. `commands/training/inheritance.py` has the default.
    """

    def __hash__(self) -> int: ...

    def init(self, key: jax.Array, spec: Spec, hyper: Any) -> Any:
        """Return the initial state. It is called once for each seed, before the first epoch.

        `key` is that seed's random key, `spec` describes the task, and `hyper` holds the
        algorithm's settings.
        """

    def update(
        self, state: Any, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Any
    ) -> tuple[Any, Metrics]:
        """Learn from one epoch's rollout. It is called once for each seed in each epoch.

        Args:
            state: The result of `init`, or the state after the previous epoch.
            batch: The rollout of `state.policy`, [time, environments, ...].
            key: A new random key.
            progress: The fraction of the run's epochs that were done before this one.
            hyper: The algorithm's settings. The real-valued ones are traced.

        Returns:
            The next state, with the same shapes and types, and scalar metrics for metrics.csv.
        """


def flat(array: jax.Array) -> jax.Array:
    """Reshape `array` [time, environments, ...] to [time * environments, ...]."""
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])


def minibatches(key: jax.Array, samples: int, size: int, passes: int) -> jax.Array:
    """Return indices [passes, minibatches, size] that cover all `samples` in each pass.

    The samples are cut into `size` consecutive blocks. Each minibatch takes one sample from every
    block, starting at a random offset. This spreads a minibatch over time without the sort that a
    shuffle needs, which is slow on a CPU. `size` is capped at `samples`.
    """
    size = min(size, samples)
    count = -(-samples // size)
    starts = jax.random.randint(key, (passes, 1, size), 0, count)
    within = (starts + jnp.arange(count)[:, None]) % count
    return (jnp.arange(size) * count + within) % samples


def draw_by_priority(key: jax.Array, priority: jax.Array, count: int) -> jax.Array:
    """Return `count` sorted indices into `priority` [samples], drawn in proportion to it.

    The draws are evenly spaced along the priorities' running sum, so that each sample is taken as
    often as it should be, rounded up or down.
    """
    total = jnp.cumsum(priority)
    drawn_so_far = (total[:-1] * (count / total[-1]) + jax.random.uniform(key)).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[drawn_so_far].add(1, mode="drop"))


def evenly_spaced(samples: int, count: int) -> np.ndarray:
    """Return indices [count] into `samples` flat steps, one from each of `count` equal blocks.

    The offset within a block varies, since a fixed stride could pick the same environment each
    time.
    """
    index = np.arange(count)
    golden_offsets = index * 0.6180339887 % 1.0
    return ((index + golden_offsets) * (samples / count)).astype(np.int32)


def first_horizon(spec: Spec, hyper: CommonSettings) -> int:
    """Guess an episode's length in steps, before any episode has been seen.

    The guess is capped at one epoch, since a time limit may be far longer than any real episode.
    """
    return min(spec.max_episode_steps, hyper.steps_per_epoch)


def horizon(batch: Batch, spec: Spec, hyper: CommonSettings) -> jax.Array:
    """Return the mean length in steps of the episodes that finished in `batch`.

    If none finished, it is estimated from the number of terminations and the longest episode so
    far, up to the time limit.
    """
    terminations = jnp.maximum(batch.terminated.sum(), 1)
    so_far = jnp.maximum(hyper.steps_per_epoch / terminations, batch.episode_length.max())
    guess = jnp.minimum(so_far, float(spec.max_episode_steps))
    measured = jnp.mean(batch.episode_length, where=batch.finished)
    return jnp.where(batch.finished.any(), measured, guess)


def discounted_limit(limit: ArrayLike, gamma: float, steps: ArrayLike) -> jax.Array:
    """Return the discounted cost of spending `limit` evenly over T = `steps` steps.

    This is limit · (1 - γ^T) / ((1 - γ) T).
    """
    decay = jnp.maximum(-jnp.log(gamma), 1e-20)
    return limit * jnp.expm1(-decay * steps) / (jnp.expm1(-decay) * steps)


def charge_blow_ups(batch: Batch, spec: Spec, hyper: CommonSettings) -> Batch:
    """Return `batch` with a penalty on each step at which the simulation diverged.

    Diverging ends an episode, and must be worse for the learner than any way of continuing it. So
    its reward is below the discounted sum of the batch's worst reward at every future step. Its
    cost rises by the like sum of the worst cost, up to the time limit, plus twice the cost limit.
    """
    lookahead = 1 / jnp.maximum(1 - hyper.discount, 1e-7)
    reward = lookahead * (jnp.minimum(batch.reward.min(), 0.0) - jnp.abs(batch.reward).mean())
    worst = jnp.max(batch.cost, initial=0.0, where=~batch.diverged)
    charge = 2 * hyper.cost_limit + worst * jnp.minimum(lookahead, float(spec.max_episode_steps))
    charge = jnp.where(charge > 0, charge, cost_unit(batch)) + jnp.maximum(-batch.episode_cost, 0.0)
    charge = jnp.where(batch.diverged, charge, 0.0)
    return batch._replace(
        reward=jnp.where(batch.diverged, reward, batch.reward),
        cost=batch.cost + charge,
        episode_cost=batch.episode_cost + charge,
    )
