"""`target_evo`: EVO's trust-region step, steered to a violation target.

It sets ν so that EVO's risk boundary is the quantile that the target names. To that it adds an aim
that tightens over training, temporally correlated exploration noise, and an annealed KL bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms import cpo, evo
from evo_jax.algorithms.parts import changed
from evo_jax.algorithms.parts.batch import Batch, Exploration, Metrics, evenly_spaced, flat
from evo_jax.algorithms.parts.extremes.history import History
from evo_jax.algorithms.parts.extremes.replay import whole_episode_cost
from evo_jax.algorithms.parts.on_policy.estimates import Estimates, Estimators
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.config.evo import TargetEvoSettings as Settings
from evo_jax.envs.spec import Spec
from evo_jax.violations import violates

_MARGIN_EPISODES = 1000
_FIRST_AIM = 0.5
_UNHURRIED_EPOCHS, _MAX_HASTE = 1250, 6.0
_RARE_AIM = 0.035
_HELD_STD = 0.5
_LAST_KL_SHARE = 0.01
_LIFT_BELOW = 0.7
# The hold falls to 1 between these shares of training. After that the policy learns little.
_RELEASE = (0.75, 0.92)
_HOLDS_IN_A_CORRELATION_TIME = 6.0


class State(NamedTuple):
    policy: Policy
    estimators: Estimators
    pressure: jax.Array
    costs: History
    advantages: History
    exploration: Exploration
    progress: jax.Array  # At the last update.


def paced(hyper: Settings, epoch_share: jax.Array) -> Settings:
    """A short run feeds back harder, so that it has settled by its end."""
    haste = jnp.clip(_UNHURRIED_EPOCHS * epoch_share, 1.0, _MAX_HASTE)
    return changed(hyper, feedback_rate=hyper.feedback_rate * haste)


def aimed_rate(progress: jax.Array, hyper: Settings) -> jax.Array:
    """The violation rate to aim at now. It starts loose, so that the task is learned first."""
    rate = hyper.violation_target
    error = jnp.sqrt(rate * (1 - rate) / _MARGIN_EPISODES)
    last = jnp.maximum(rate - hyper.target_margin * error, rate / 2)
    still_loose = jnp.where(progress < hyper.tightening, 1 - progress / hyper.tightening, 0.0)
    return last * jnp.maximum(_FIRST_AIM / last, 1.0) ** still_loose


def rate_error(batch: Batch, costs: History, progress: jax.Array, hyper: Settings) -> jax.Array:
    """This epoch's violation rate less the aim, relative to the recent rate.

    Counting is noisier than the tail fit, but has no bias for the feedback to inherit.
    """
    aim = aimed_rate(progress, hyper)
    rate = jnp.mean(batch.violated(hyper.cost_limit), where=batch.finished)
    recent = jnp.mean(violates(costs.value, hyper.cost_limit), where=costs.age >= 0)
    return jnp.where(batch.finished.any(), (rate - aim) / jnp.maximum(recent, aim), 0.0)


def scheduled(hyper: Settings, progress: jax.Array, hold: jax.Array) -> Settings:
    """The hyperparameters of this epoch's step.

    The trust region closes, so that the last policy is like those whose tail was measured. The
    cap on the price lifts meanwhile: it protects learning, but in the end the target comes first.
    """
    share = jnp.clip((1 - progress) / jnp.maximum(hyper.settling, 1e-9), _LAST_KL_SHARE, 1.0)
    return changed(
        hyper,
        max_kl=hyper.max_kl * share,
        max_price=(1 + hyper.max_price) ** jnp.maximum(2 - share / _LIFT_BELOW, 1.0) - 1,
        entropy_bonus=hyper.entropy_bonus * share * (hold == 1),
    )


def at_fresh_noise(estimates: Estimates, batch: Batch, hold: jax.Array) -> Estimates:
    """Credit only the steps that drew new noise: at the others it was known from the state."""
    steps, num_envs = batch.cost.shape
    fresh = jnp.repeat(jnp.arange(steps) % hold == 0, num_envs)
    return estimates._replace(
        reward_advantage=estimates.reward_advantage * fresh,
        cost_advantage=estimates.cost_advantage * fresh,
    )


def with_rare_tail(
    estimates: Estimates, batch: Batch, progress: jax.Array, hyper: Settings
) -> Estimates:
    """Weigh up violating episodes once they are meant to be very rare.

    Otherwise harmless brushes with cost, which are far commoner, decide the cost's gradient.
    At looser aims the weight only adds noise.
    """
    weight = jnp.clip((_RARE_AIM / aimed_rate(progress, hyper)) ** 2, 1.0, hyper.tail_weight)
    over = violates(flat(whole_episode_cost(batch)), hyper.cost_limit)
    return estimates._replace(
        cost_advantage=estimates.cost_advantage * jnp.where(over, weight, 1.0)
    )


def correlation_time(batch: Batch) -> jax.Array:
    """1 / (1 - ρ) in steps, for the median observation's autocorrelation ρ; 1 if none varies."""
    rows = evenly_spaced(batch.cost.size, min(batch.cost.size, 2000))
    obs, next_obs = flat(batch.obs)[rows], flat(batch.next_obs)[rows]
    change = jnp.mean((next_obs - obs) ** 2, axis=0)
    times = jnp.where(change > 1e-12, 2 * obs.var(axis=0) / change, jnp.nan)
    return jnp.nan_to_num(jnp.nanmedian(times), nan=1.0)


def with_exploration(
    policy: Policy, batch: Batch, progress: jax.Array, hyper: Settings
) -> tuple[Policy, Exploration]:
    """Hold the noise, and keep it wide, where the task moves slowly beside its time step.

    There, noise drawn afresh each step averages out before it can steer into a cost or past one.
    """
    allowed = jnp.interp(progress, jnp.array(_RELEASE), jnp.array([hyper.noise_hold, 1.0]))
    suited = correlation_time(batch) / _HOLDS_IN_A_CORRELATION_TIME
    hold = jnp.round(jnp.clip(suited, 1.0, allowed)).astype(jnp.int32)
    floor = jnp.where(hold > 1, jnp.log(_HELD_STD), -jnp.inf)
    params = policy.params | {"log_std": jnp.maximum(policy.params["log_std"], floor)}
    # The statistics' drift would move the policy outside the closing KL bound.
    settled = jnp.asarray(progress > 1 - hyper.settling)
    return policy.replace(params=params), Exploration(hold, settled)


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    exploration = Exploration(jnp.ones((), jnp.int32), jnp.array(False))
    return State(
        *cpo.init(key, spec, hyper), *evo.init_histories(spec, hyper), exploration, jnp.zeros(())
    )


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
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
