"""What a target learner maximises: reward, less a penalty on the mean cost and on its tail.

A multiplier on cost alone lowers the mean, and never teaches a policy to spend its budget and
stop. The tail's part therefore charges the rise of a potential Φ(C) of the episode's cost so far,
which is near 0 well under the limit and has slope 1 beyond it. It starts to rise before the limit,
because violations alone are too few to learn from.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch
from evo_jax.algorithms.targets.dial import UNCHOSEN
from evo_jax.envs.spec import Spec
from evo_jax.settings.targets import DialSettings
from evo_jax.tail.gpd import GPD
from evo_jax.violations import violates


class Penalty(NamedTuple):
    """One epoch's units and multipliers. With them, no setting depends on the task's units."""

    reward_unit: jax.Array  # The sum of an episode's absolute rewards.
    cost_unit: jax.Array  # The limit, or a typical single cost if that is more.
    episode_steps: jax.Array  # The mean length of an episode.
    linear: jax.Array  # The multiplier on all cost.
    tail: jax.Array  # The multiplier on the rise of Φ.
    shape: GPD  # Under the limit, Φ's slope is its chance to exceed the headroom.

    def potential(self, cost: jax.Array, limit: float) -> jax.Array:
        """Φ at an episode's `cost` so far: E[max(cost + X - limit, 0)], for X from `shape`."""
        headroom, (xi, sigma) = jnp.maximum(limit - cost, 0.0), self.shape
        beyond = (sigma + xi * headroom) / (1 - xi) * (1 - self.shape.cdf(headroom))
        return beyond + jnp.maximum(cost - limit, 0.0)

    def parts(
        self, reward: jax.Array, before: jax.Array, after: jax.Array, limit: float
    ) -> jax.Array:
        """The reward, the cost and the rise of Φ, in their units and stacked on a last axis.

        `before` and `after` are the episode's cost so far, at either end of some steps.
        """
        rise = self.potential(after, limit) - self.potential(before, limit)
        costs = (after - before) / self.cost_unit, rise / self.cost_unit
        return jnp.stack([reward / self.reward_unit, *costs], axis=-1)

    def weigh(self, parts: jax.Array, position: jax.Array, hyper: DialSettings) -> jax.Array:
        """Reward less penalty [...], for `parts` [..., 3] at a `position` [...] on the dial."""
        penalty = self.linear * parts[..., 1] + self.tail * parts[..., 2]
        return parts[..., 0] - jnp.exp(hyper.dial_width * (position - UNCHOSEN)) * penalty

    def multiplier(self, position: jax.Array, hyper: DialSettings) -> jax.Array:
        """The whole multiplier at a `position` on the dial."""
        return (self.linear + self.tail) * jnp.exp(hyper.dial_width * (position - UNCHOSEN))

    def context(self, cost: jax.Array, steps: jax.Array, spec: Spec) -> jax.Array:
        """What a critic sees and the policy does not, [..., 2]: the cost so far, and the time."""
        duration = spec.episode_steps or 2 * self.episode_steps
        shares = jnp.stack([cost / self.cost_unit, steps / duration], axis=-1)
        return 2 * jnp.clip(shares, -2.0, 2.0) - 1


def steps_before(batch: Batch, hyper: DialSettings) -> jax.Array:
    """How many steps each episode had lasted when an action was chosen, [time, environments]."""
    return (batch.episode_length - 1) // hyper.action_repeat * hyper.action_repeat


def crashes(batch: Batch, limit: float) -> jax.Array:
    """Where an episode terminates as a violation, [time, environments].

    A time-out is no crash, however early it comes. Nor is a blow-up, which has its own charge.
    """
    return batch.terminated & violates(batch.episode_cost, limit) & ~batch.diverged


def reward_after_crash(
    batch: Batch, steps: jax.Array, spec: Spec, hyper: DialSettings
) -> jax.Array:
    """The reward to add where a violation ends an episode after `steps` steps [...].

    If the mean reward in `batch` is negative, such an episode goes on earning it up to the time
    limit. Otherwise a crash would be a way out, and would pay while the multiplier is low.
    """
    usual = jnp.minimum(jnp.mean(batch.reward * ~batch.done), 0.0)
    left = jnp.maximum(spec.max_episode_steps - steps, 0).astype(float)
    return usual * (1 - hyper.gamma**left) / (1 - hyper.discount)
