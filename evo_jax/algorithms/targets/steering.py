"""Steers the penalty's multiplier, so that the dial comes to span the violation target.

It need only be roughly right, since fresh episodes choose the position on the dial afterwards.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch, Metrics, flat, horizon
from evo_jax.algorithms.common.recent import newest, push
from evo_jax.algorithms.targets.penalty import Penalty
from evo_jax.envs.spec import Spec
from evo_jax.settings.targets import DialSettings
from evo_jax.tail.fit import fit_gpd
from evo_jax.tail.gpd import GPD

# The averaging window and the PI gains, in units of training progress.
_WINDOW, _INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 0.03, 4.0, 0.5
_LARGEST_ERROR = 2.0
_AIM_POWER = 1.5
# Log rates this near are alike, once so much of training is done. Their error counts this much.
_ALIKE, _FIRST_LEARNING, _URGENCY = 0.6, 0.15, 3.0
_NEAR = 3.0  # A rate up to so many times the target is near it.
# In episodes' rewards for each unit of cost.
_MULTIPLIER_RANGE = (0.01, 1e5)
# The share of its reward that a policy may pay for violations that it keeps, at a `rarity` of 1.
_MOST_PAID = 3.0
# The scale of the penalty's onset, as a share of the limit: fixed, and if fitted.
_FIXED_SCALE, _FITTED_SCALE = 0.1, (0.03, 0.15)
_PEAKS, _THRESHOLD = 200, 0.4  # A GPD is fitted to the newest costs above this share of the limit.


class Sums(NamedTuple):
    """Sums over recent epochs, which fade. Careful and bold are the halves of the dial."""

    actions: jax.Array
    absolute_reward: jax.Array
    episodes: jax.Array
    episode_steps: jax.Array
    careful_actions: jax.Array
    careful_cost: jax.Array
    careful_cost_squared: jax.Array
    careful_episodes: jax.Array
    careful_violations: jax.Array
    bold_totals: jax.Array  # Episodes' costs divided by the limit, or 0 if the limit is 0.
    bold_totals_squared: jax.Array
    bold_violations: jax.Array

    @property
    def bold_episodes(self) -> jax.Array:
        return self.episodes - self.careful_episodes

    @classmethod
    def of(cls, batch: Batch, limit: float) -> "Sums":
        """The sums over one batch. What blow-ups are charged says nothing of the task's units."""
        careful, sound = batch.context[..., 0] >= 0, ~batch.diverged
        cost = jnp.abs(batch.cost) * sound * careful
        totals = batch.episode_cost / jnp.where(limit > 0, limit, jnp.inf)
        totals = jnp.clip(totals, 0.0, 10.0) * (batch.finished & ~careful)
        terms = cls(
            actions=jnp.ones_like(cost),
            absolute_reward=jnp.abs(batch.reward) * sound,
            episodes=batch.finished,
            episode_steps=batch.finished * batch.episode_length,
            careful_actions=careful,
            careful_cost=cost,
            careful_cost_squared=cost**2,
            careful_episodes=batch.finished & careful,
            careful_violations=batch.violated(limit) & careful,
            bold_totals=totals,
            bold_totals_squared=totals**2,
            bold_violations=batch.violated(limit) & ~careful,
        )
        return cls._make(jnp.sum(term, dtype=float) for term in terms)


class Steering(NamedTuple):
    """The controller's state."""

    log_multiplier: jax.Array  # Its integral term.
    progress: jax.Array  # At the last update.
    sums: Sums
    peaks: jax.Array  # The newest costs' excesses over the GPD's threshold.


def init_steering(hyper: DialSettings) -> Steering:
    """The state before any epoch."""
    zero = jnp.zeros(())
    sums = Sums._make([zero] * len(Sums._fields))
    return Steering(zero + jnp.log(hyper.multiplier_init), zero, sums, jnp.zeros(_PEAKS))


def rarity(hyper: DialSettings) -> jax.Array:
    """1 for a target of 1% or more, and 1 more for each factor of ten below that."""
    return jnp.maximum(-1 - jnp.log10(hyper.violation_target), 1.0)


def aimed_rate(progress: jax.Array, hyper: DialSettings) -> jax.Array:
    """The violation rate to aim at now. It falls as a power of the steps, as learning makes it.

    Asking for the last rate at once would raise the multiplier until standing still is best. A
    rarer target has a higher power, so that its run too begins with time to learn the task.
    """
    last, power = hyper.aim * hyper.violation_target, _AIM_POWER * rarity(hyper)
    return jnp.minimum(last / (progress + 1e-6) ** power, jnp.maximum(last, hyper.first_aim))


def _error(
    sums: Sums, log_multiplier: jax.Array, progress: jax.Array, hyper: DialSettings
) -> jax.Array:
    """By how much the careful half violates too often, in logarithms."""

    def above(rate: jax.Array | float) -> jax.Array:
        return jnp.log((sums.careful_violations + 1) / (rate * sums.careful_episodes + 1))

    # The multiplier never falls while the rate is above the one that it must reach in the end.
    final = jnp.minimum(above(hyper.aim * hyper.violation_target), 0.0)
    error = jnp.maximum(above(aimed_rate(progress, hyper)), final)
    # If the dial's halves violate alike and over the target, its penalties are all far too small.
    # Near the target, the falling aim would say so only late, and by a small error.
    bold_rate = (sums.bold_violations + 1) / (sums.bold_episodes + 1)
    alike = jnp.clip(1 + above(bold_rate) / _ALIKE, 0.0, 1.0) * (progress > _FIRST_LEARNING)
    is_between = (above(hyper.violation_target) > 0) & (above(_NEAR * hyper.violation_target) < 0)
    error += _URGENCY * alike * is_between * above(hyper.aim * hyper.violation_target)
    # Violations that a high multiplier does not remove cannot be avoided, and a higher one would
    # only make the policy idle. While most episodes violate, there is no such bound.
    rate = (sums.careful_violations + 0.1) / (sums.careful_episodes + 0.2)
    room = (
        jnp.log(_MOST_PAID / (rarity(hyper) ** 2 * rate * (1 - rate) ** 2 + 1e-12)) - log_multiplier
    )
    return jnp.clip(jnp.minimum(error, room), -_LARGEST_ERROR, _LARGEST_ERROR)


def _slack(sums: Sums) -> jax.Array:
    """The share of the limit that bold episodes leave unspent, or their costs' relative spread.

    It is the larger of the two, and 1 if there are no bold episodes or the limit is 0. With little
    slack, a penalty on all cost would drive the policy to give up spending that is allowed. The
    careful half is no guide: once it spends less, its own slack would raise that penalty further.
    """
    squares = sums.bold_episodes * sums.bold_totals_squared
    variation = jnp.sqrt(jax.nn.relu((squares + 1e-30) / (sums.bold_totals**2 + 1e-30) - 1))
    unspent = 1 - sums.bold_totals / (sums.bold_episodes + 1e-30)
    return jnp.where(squares > 0, jnp.maximum(variation, unspent), 1.0)


def _shape(peaks: jax.Array, batch: Batch, hyper: DialSettings) -> tuple[jax.Array, GPD]:
    """The newest peaks, and the distribution that shapes the penalty under the limit."""
    limit = jnp.maximum(hyper.cost_limit, 1e-30)
    if hyper.tail_model == "none":
        return peaks, GPD(jnp.zeros(()), _FIXED_SCALE * limit)
    excess = flat(batch.finished * (batch.episode_cost - _THRESHOLD * limit))
    rows, count = newest(excess > 0, _PEAKS)
    fit = fit_gpd(peaks := push(peaks, excess[rows], count))
    scale = jnp.clip(fit.scale, *(share * limit for share in _FITTED_SCALE))
    return peaks, GPD(jnp.clip(fit.shape, -0.5, 0.5), scale)


def steer(
    steering: Steering, batch: Batch, spec: Spec, progress: jax.Array, hyper: DialSettings
) -> tuple[Steering, Penalty, Metrics]:
    """The next state and this epoch's penalty, by PI feedback on the multiplier's logarithm."""
    advance = jnp.maximum(progress - steering.progress, 0.0)
    fade = jnp.exp(-advance / _WINDOW)
    sums = jax.tree.map(
        lambda old, new: fade * old + new, steering.sums, Sums.of(batch, hyper.cost_limit)
    )
    error = _error(sums, steering.log_multiplier, progress, hyper)
    # The multiplier that is needed grows about as the target shrinks, so it has further to go.
    gain = _INTEGRAL_GAIN * rarity(hyper)
    log_multiplier = steering.log_multiplier + gain * advance * error
    log_multiplier = jnp.clip(log_multiplier, *jnp.log(jnp.array(_MULTIPLIER_RANGE)))
    # `target_sac` answers a change slowly, and the integral term alone would overshoot.
    multiplier = jnp.exp(log_multiplier + _PROPORTIONAL_GAIN * error)

    steps = jnp.where(
        sums.episodes > 1e-3, sums.episode_steps / sums.episodes, horizon(batch, spec, hyper)
    )
    actions = steps / hyper.action_repeat
    reward_unit = sums.absolute_reward / sums.actions * actions
    single_cost = sums.careful_cost_squared / jnp.maximum(sums.careful_cost, 1e-30)
    cost_unit = jnp.maximum(hyper.cost_limit, single_cost)
    reward_unit, cost_unit = (jnp.where(unit > 0, unit, 1.0) for unit in (reward_unit, cost_unit))
    # A penalty on all cost is the easier to learn from, so it comes first, up to a share of reward.
    mean_cost = sums.careful_cost / sums.careful_actions * actions / cost_unit
    share = hyper.linear_share * jnp.minimum(2 * _slack(sums), 1.0)
    linear = jnp.minimum(multiplier, share / jnp.maximum(mean_cost, 1e-30))
    peaks, shape = _shape(steering.peaks, batch, hyper)

    penalty = Penalty(reward_unit, cost_unit, steps, linear, multiplier - linear, shape)
    metrics = {
        "multiplier": multiplier,
        "tail_multiplier": penalty.tail,
        "cost_price": multiplier * reward_unit / cost_unit,
        "aimed_rate": aimed_rate(progress, hyper),
        "expected_rate": sums.careful_violations / jnp.maximum(sums.careful_episodes, 1e-6),
    }
    return Steering(log_multiplier, jnp.zeros(()) + progress, sums, peaks), penalty, metrics
