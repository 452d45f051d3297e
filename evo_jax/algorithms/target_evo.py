"""`target_evo`: EVO's trust-region step, controlled to meet a target violation rate.

It sets ν so that EVO's risk boundary is the quantile of the episode cost at 1 minus the scheduled
violation rate, which tightens over training. It also uses temporally correlated exploration noise
and an annealed KL bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms import cpo, evo
from evo_jax.algorithms.common.batch import Batch, Exploration, Metrics, evenly_spaced, flat
from evo_jax.algorithms.common.on_policy.estimates import Estimates, Estimators
from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.evo.history import History
from evo_jax.algorithms.evo.replay import whole_episode_cost
from evo_jax.envs.spec import Spec
from evo_jax.errors import InputError
from evo_jax.settings.declarations import settings_class, with_traced
from evo_jax.settings.targets import TargetSettings
from evo_jax.settings.values import (
    NON_NEGATIVE,
    UNIT,
    Real,
    setting,
)
from evo_jax.violations import violates

_MARGIN_EPISODES = 1000  # `target_margin` counts standard errors of this many episodes.
_FIRST_AIM = 0.5  # The scheduled violation rate at the start of training.
_REFERENCE_EPOCHS, _MAX_GAIN_FACTOR = 1250, 6.0  # Shorter runs get a higher feedback gain.
_RARE_AIM = 0.035  # Below this scheduled violation rate, violating episodes get more weight.
_HELD_STD = 0.5  # The policy's smallest standard deviation while its noise is held.
_LAST_KL_SHARE = 0.01  # The final KL bound, as a fraction of `max_kl`.
_RAISE_CAP_BELOW = 0.7  # The multiplier's cap rises once the KL bound is below this fraction.
# The hold falls to 1 between these fractions of training. After that the policy learns little.
_HOLD_DECAY = (0.75, 0.92)
_HOLDS_IN_A_CORRELATION_TIME = 6.0


@settings_class
class Settings(TargetSettings, evo.ExtremeValueSettings):
    """For a violation target: EVO with a scheduled aim, correlated noise and an annealed KL."""

    target_margin: float = setting(
        2.0,
        NON_NEGATIVE,
        "Aim this many standard errors of 1,000 episodes under the target, at most half of it.",
    )
    tail_weight: float = setting(
        25.0, Real(1), "Largest weight of a violating episode in the cost's gradient."
    )
    tightening: float = setting(0.55, UNIT, "First share of training, in which the aim tightens.")
    settling: float = setting(0.5, UNIT, "Last share of training, in which the KL bound shrinks.")
    noise_hold: float = setting(
        8.0, Real(1, 1000), "Most steps for which one draw of exploration noise is kept."
    )
    # Its small late steps need advantages with less bias, and a steadier direction.
    gae_lambda: float = 0.975
    initial_std: float = 0.5
    cg_damping: float = 0.15
    fisher_stride: int = 8

    def check_values(self) -> None:
        super().check_values()
        if self.tail_model != "gpd":
            raise InputError(
                f"--violation_target has no effect with --tail_model={self.tail_model}. "
                "Drop one of them."
            )


class State(NamedTuple):
    """EVO's state without ν, which is computed in each epoch, plus the exploration schedule."""

    policy: Policy
    estimators: Estimators
    pressure: jax.Array
    costs: History
    advantages: History
    exploration: Exploration
    progress: jax.Array  # At the last update.


def paced(hyper: Settings, epoch_share: jax.Array) -> Settings:
    """Return `hyper` with a higher feedback gain if the run is short, so that it converges in time.

    `epoch_share` is the fraction of training that one epoch takes.
    """
    factor = jnp.clip(_REFERENCE_EPOCHS * epoch_share, 1.0, _MAX_GAIN_FACTOR)
    return with_traced(hyper, feedback_rate=hyper.feedback_rate * factor)


def aimed_rate(progress: jax.Array, hyper: Settings) -> jax.Array:
    """Return the scheduled violation rate at `progress`, the fraction of training that is done.

    It falls geometrically from 0.5 to a little below the target, over the first `tightening` of
    training. The loose start lets the policy learn the task first.
    """
    target = hyper.violation_target
    standard_error = jnp.sqrt(target * (1 - target) / _MARGIN_EPISODES)
    final = jnp.maximum(target - hyper.target_margin * standard_error, target / 2)
    remaining = jnp.where(progress < hyper.tightening, 1 - progress / hyper.tightening, 0.0)
    return final * jnp.maximum(_FIRST_AIM / final, 1.0) ** remaining


def rate_error(batch: Batch, costs: History, progress: jax.Array, hyper: Settings) -> jax.Array:
    """Return this epoch's violation rate minus the scheduled one, as a relative error.

    The divisor is the violation rate of the history `costs`, or the scheduled one if that is
    larger. The error is 0 if no episode finished. Counting violations is noisier than the tail fit,
    but it has no bias for the feedback to inherit.
    """
    aim = aimed_rate(progress, hyper)
    rate = jnp.mean(batch.violated(hyper.cost_limit), where=batch.finished)
    recent = jnp.mean(violates(costs.value, hyper.cost_limit), where=costs.age >= 0)
    return jnp.where(batch.finished.any(), (rate - aim) / jnp.maximum(recent, aim), 0.0)


def scheduled(hyper: Settings, progress: jax.Array, hold: jax.Array) -> Settings:
    """Return the settings for the policy step at `progress`.

    The KL bound shrinks over the last `settling` of training, so that the final policy is close to
    those whose costs were measured. Meanwhile the cap on the multiplier rises: it protects
    learning, but in the end the target matters more. The entropy bonus shrinks with the KL bound,
    and is 0 while each draw of noise is kept for a `hold` of more than one action.
    """
    share = jnp.clip((1 - progress) / jnp.maximum(hyper.settling, 1e-9), _LAST_KL_SHARE, 1.0)
    return with_traced(
        hyper,
        max_kl=hyper.max_kl * share,
        max_price=(1 + hyper.max_price) ** jnp.maximum(2 - share / _RAISE_CAP_BELOW, 1.0) - 1,
        entropy_bonus=hyper.entropy_bonus * share * (hold == 1),
    )


def at_fresh_noise(estimates: Estimates, batch: Batch, hold: jax.Array) -> Estimates:
    """Zero the advantages of all steps but every `hold`-th, where new noise was drawn.

    At the other steps the noise was already known from the state.
    """
    steps, num_envs = batch.cost.shape
    fresh = jnp.repeat(jnp.arange(steps) % hold == 0, num_envs)
    return estimates._replace(
        reward_advantage=estimates.reward_advantage * fresh,
        cost_advantage=estimates.cost_advantage * fresh,
    )


def with_rare_tail(
    estimates: Estimates, batch: Batch, progress: jax.Array, hyper: Settings
) -> Estimates:
    """Scale up the cost advantages of violating episodes when the scheduled rate is very low.

    Otherwise the far more common episodes with small, harmless costs dominate the cost gradient. At
    higher scheduled violation rates the weight would only add noise, so it is 1.
    """
    weight = jnp.clip((_RARE_AIM / aimed_rate(progress, hyper)) ** 2, 1.0, hyper.tail_weight)
    violating = violates(flat(whole_episode_cost(batch)), hyper.cost_limit)
    return estimates._replace(
        cost_advantage=estimates.cost_advantage * jnp.where(violating, weight, 1.0)
    )


def correlation_time(batch: Batch) -> jax.Array:
    """Return the median over observation dimensions of 1 / (1 - ρ), or 1 if none varies.

    ρ is a dimension's autocorrelation from one action to the next.
    """
    rows = evenly_spaced(batch.cost.size, min(batch.cost.size, 2000))
    obs, next_obs = flat(batch.obs)[rows], flat(batch.next_obs)[rows]
    change = jnp.mean((next_obs - obs) ** 2, axis=0)
    times = jnp.where(change > 1e-12, 2 * obs.var(axis=0) / change, jnp.nan)
    return jnp.nan_to_num(jnp.nanmedian(times), nan=1.0)


def with_exploration(
    policy: Policy, batch: Batch, progress: jax.Array, hyper: Settings
) -> tuple[Policy, Exploration]:
    """Choose for how many actions the next rollout keeps each draw of exploration noise.

    Where the task changes slowly compared with its time step, independent noise averages out before
    it can steer the agent into a cost or around one. There the noise is held, and the policy's
    standard deviation is kept at 0.5 or more.

    Returns the policy with that floor applied, and the `Exploration` for the training loop.
    """
    allowed = jnp.interp(progress, jnp.array(_HOLD_DECAY), jnp.array([hyper.noise_hold, 1.0]))
    suited = correlation_time(batch) / _HOLDS_IN_A_CORRELATION_TIME
    hold = jnp.round(jnp.clip(suited, 1.0, allowed)).astype(jnp.int32)
    floor = jnp.where(hold > 1, jnp.log(_HELD_STD), -jnp.inf)
    params = policy.params | {"log_std": jnp.maximum(policy.params["log_std"], floor)}
    # Freeze the observation statistics, whose drift would exceed the shrinking KL bound.
    settled = jnp.asarray(progress > 1 - hyper.settling)
    return policy.replace(params=params), Exploration(hold, settled)


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return CPO's initial state, with empty histories and new noise for every action."""
    exploration = Exploration(jnp.ones((), jnp.int32), jnp.array(False))
    return State(
        *cpo.init(key, spec, hyper), *evo.init_histories(spec, hyper), exploration, jnp.zeros(())
    )


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Take EVO's step with the scheduled ν and KL bound, and feedback on the violation rate."""
    hyper, hold = paced(hyper, progress - state.progress), state.exploration.hold

    def choose_nu(peak_share: jax.Array) -> jax.Array:
        return jnp.maximum(peak_share - aimed_rate(progress, hyper), 0.0)

    state, estimates, metrics = evo.assess(state, batch, key, choose_nu, hyper)
    state, step_metrics = cpo.improve(
        state,
        at_fresh_noise(with_rare_tail(estimates, batch, progress, hyper), batch, hold),
        metrics["risk_boundary"],
        scheduled(hyper, progress, hold),
        rate_error(batch, state.costs, progress, hyper),
    )
    policy, exploration = with_exploration(state.policy, batch, progress, hyper)
    state = state._replace(
        policy=policy, exploration=exploration, progress=jnp.zeros(()) + progress
    )
    return state, step_metrics | metrics | {"noise_hold": hold}
