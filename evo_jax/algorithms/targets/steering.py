"""Finds the price on cost at which a policy meets a violation target, whatever the units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import Batch, Metrics, flat
from evo_jax.algorithms.parts.recent import newest, push
from evo_jax.config.hyper import Hyper
from evo_jax.config.values import (
    DISCOUNT,
    OPEN_UNIT,
    Choice,
    Whole,
    setting,
)
from evo_jax.tail.fit import fit_gpd

# Shares of a run, and gains for the whole of one, so that a run of any length has the same course.
_WINDOW, _GAIN, _PROPORTION = 0.03, 4.0, 0.5
_LARGEST_ERROR = 2.0
_AIM_POWER = 1.5
_FIRST_PRICE, _PRICE_RANGE = 0.3, (0.01, 1000.0)  # In the unit of `_unit`.
_PEAKS, _THRESHOLD = 200, 0.4  # The GPD fits the newest costs above this share of the limit.
_MOST_EASED = 0.5  # Held actions do most harm in mid-training, so early rehearsals flatter.
_FIT_WORTH, _PRIOR_VIOLATIONS = 20.0, 4.0


class TargetSettings:
    target_learner: str | None = setting(
        None,
        Choice("target learner", ("clipped", "trust_region")),
        "With a target: clipped, or trust_region, which EVO's own flags choose.",
    )


class SteeringSettings(TargetSettings):
    violation_target: float | None = setting(
        None, OPEN_UNIT, "Share of episodes that may exceed the cost limit, such as 0.05."
    )
    aim: float = setting(0.5, DISCOUNT, "The rate to end at, as a share of the target.")
    first_aim: float = setting(0.3, DISCOUNT, "The violation rate to aim at first.")
    rehearsals: int = setting(3, Whole(0, 10), "Trials of the verdict, which correct the aim.")
    tail_model: str = setting(
        "gpd",
        Choice("tail model", ("gpd", "quantile", "none")),
        "Source of the violation rate that steers: gpd, or none to count.",
    )


class Steering(NamedTuple):
    log_price: jax.Array  # The controller's integral.
    progress: jax.Array  # At the last update.
    sizes: jax.Array  # Fading sums of: actions, |reward|, cost, cost², episodes, their actions.
    counts: jax.Array  # Fading counts of: episodes, violations, peaks.
    peaks: jax.Array  # The newest excesses over the threshold.
    rate: jax.Array  # Of violations in training.
    rehearsed: jax.Array  # Violations [sampling, mean action], and those that `rate` foretold.

    @property
    def correction(self) -> jax.Array:
        """How much more often the worse way of acting violates than training does."""
        seen, foretold = self.rehearsed[:2].max(), self.rehearsed[2]
        return jnp.maximum((seen + _PRIOR_VIOLATIONS) / (foretold + _PRIOR_VIOLATIONS), _MOST_EASED)

    def after_rehearsal(self, violations: jax.Array, episodes: int) -> "Steering":
        """Training holds its actions and always samples, so its rate is not the verdict's."""
        new = jnp.append(violations, self.rate * episodes)
        return self._replace(rehearsed=self.rehearsed / 2 + new)


def init_steering() -> Steering:
    zero = jnp.zeros(())
    first = zero + jnp.log(_FIRST_PRICE)
    return Steering(first, zero, jnp.zeros(6), jnp.zeros(3), jnp.zeros(_PEAKS), zero, jnp.zeros(3))


def aimed_rate(progress: jax.Array, hyper: Hyper) -> jax.Array:
    """The rate falls as a power of the steps, as it does by itself under a good fixed price.

    Asking for the last rate at once would raise the price until standing still is best.
    """
    last = hyper.aim * hyper.violation_target
    return jnp.minimum(last / (progress + 1e-6) ** _AIM_POWER, jnp.maximum(last, hyper.first_aim))


def _unit(sizes: jax.Array, actions: jax.Array, hyper: Hyper) -> jax.Array:
    """The price at which an episode that only just violates pays all of its reward."""
    count, reward, cost, square, episodes, lengths = sizes
    whole = reward / count * jnp.where(episodes > 1e-3, lengths / episodes, actions)
    least = jnp.maximum(hyper.cost_limit, square / jnp.maximum(cost, 1e-30))
    return jnp.where(whole > 0, whole, 1.0) / jnp.where(least > 0, least, 1.0)


def _sizes(batch: Batch, hyper: Hyper) -> jax.Array:
    reward, cost = (jnp.where(batch.diverged, 0.0, jnp.abs(x)) for x in (batch.reward, batch.cost))
    lengths = batch.finished * (batch.episode_length / hyper.action_repeat)
    sums = (x.sum() for x in (reward, cost, cost**2, batch.finished, lengths))
    return jnp.array([batch.cost.size, *sums])


def _tail_share(steering: Steering, batch: Batch, hyper: Hyper) -> tuple[jax.Array, ...]:
    """The newest peaks, how many this batch has, and the GPD's chance that a peak violates."""
    excess = flat(batch.finished * (batch.episode_cost - _THRESHOLD * hyper.cost_limit))
    rows, count = newest(excess > 0, _PEAKS)
    peaks = push(steering.peaks, excess[rows], count)
    return peaks, jnp.sum(excess > 0), 1 - fit_gpd(peaks).cdf((1 - _THRESHOLD) * hyper.cost_limit)


def steer(
    steering: Steering, batch: Batch, actions: jax.Array, progress: jax.Array, hyper: Hyper
) -> tuple[Steering, jax.Array, Metrics]:
    """The price for this epoch, by proportional-integral feedback in logarithms.

    `actions` is the number in an episode.
    """
    advance = jnp.maximum(progress - steering.progress, 0.0)
    fade = jnp.exp(-advance / _WINDOW)
    peaks, new_peaks, share = steering.peaks, jnp.zeros(()), jnp.zeros(())
    if hyper.tail_model == "gpd":
        peaks, new_peaks, share = _tail_share(steering, batch, hyper)
    new = jnp.array([batch.finished.sum(), batch.violated(hyper.cost_limit).sum(), new_peaks])
    episodes, violations, peak_count = counts = fade * steering.counts + new
    if hyper.tail_model == "gpd":
        # The fit is worth a fixed number of violations, so it decides only where those are few.
        trust = _FIT_WORTH / (_FIT_WORTH + violations)
        violations += trust * (share * peak_count - violations)

    aim = aimed_rate(progress, hyper)
    error = jnp.log((steering.correction * violations + 1) / (aim * episodes + 1))
    error = jnp.clip(error, -_LARGEST_ERROR, _LARGEST_ERROR)
    sizes = fade * steering.sizes + _sizes(batch, hyper)
    log_price = steering.log_price + _GAIN * advance * error
    log_price = jnp.clip(log_price, *jnp.log(jnp.array(_PRICE_RANGE)))
    price = jnp.exp(log_price + _PROPORTION * error) * _unit(sizes, actions, hyper)
    rate = violations / jnp.maximum(episodes, 1e-6)
    steering = Steering(
        log_price, jnp.zeros(()) + progress, sizes, counts, peaks, rate, steering.rehearsed
    )
    metrics = {"cost_price": price, "aimed_rate": aim, "expected_rate": steering.correction * rate}
    return steering, price, metrics
