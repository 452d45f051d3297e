"""Extreme value policy optimisation (Gao et al., 2025): CPO, plus a margin, plus replay.

EVO fits a generalized Pareto distribution (GPD) to the peaks, the episode costs above the mean. It
constrains the risk boundary, which is the mean cost plus a quantile of that GPD, the margin.

With a violation target, ν is set so that the risk boundary is the quantile that the target names.

The numbers in the comments are the steps in docs/method.md. The training loop does step 1, the
rollout.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from evo_jax.algorithms import cpo
from evo_jax.algorithms.common.batch import Batch, Metrics, flat
from evo_jax.algorithms.common.on_policy.estimates import Estimates, Estimators, estimate
from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.evo import history, replay
from evo_jax.algorithms.evo.history import History
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.values import (
    COUNT,
    NON_NEGATIVE,
    OPEN_UNIT,
    UNIT,
    Choice,
    Whole,
    setting,
    switch,
)
from evo_jax.tail.gpd import GPD
from evo_jax.tail.peaks import Tail, effective_size, fit_tail, weighted_quantile

_FIRST_AIM, _LAST_AIM = 0.45, 0.75  # A violation rate, and a share of the target.
_EXACT_LEVEL = 0.6  # Up to this, the margin's level is the paper's ν / (1 - μ).


@settings_class
class Settings(cpo.Settings):
    """The paper's method: CPO with a margin from a GPD tail, and replay of extreme steps."""

    nu_init: float = setting(0.18, UNIT, "Initial exploitation range (nu).")
    nu_lr: float = setting(1e-5, NON_NEGATIVE, "Learning rate (alpha) of nu.")
    max_level: float = setting(0.995, OPEN_UNIT, "Highest quantile of the GPD that nu may ask for.")
    violation_target: float | None = setting(None, OPEN_UNIT, "Share of episodes that may violate.")
    tightening: float = setting(
        0.7, UNIT, "First share of training, in which nu rises to what a violation target needs."
    )
    tail_model: str = setting(
        "gpd",
        Choice("tail model", ("gpd", "quantile", "none")),
        "Source of the margin: gpd, quantile (empirical, at a constant level) or none.",
    )
    tail_quantile: float = setting(0.8, OPEN_UNIT, "The level for tail_model=quantile.")
    tail_samples: int = setting(50, Whole(2), "Most recent peaks used in the cost's tail fit.")
    history_episodes: int = setting(200, Whole(2), "Episodes kept for the cost's tail fit.")
    resampling: str = setting(
        "weighted",
        Choice("resampling", ("weighted", "literal", "none")),
        "How the tail fits use earlier policies' samples: weighted by importance ratios, literal "
        "(values scaled by them) or none.",
    )
    prioritization: bool = setting(True, switch, "Replay extreme samples, as the paper does.")
    replay_steps: int = setting(
        2000, COUNT, "Extreme samples replayed in an epoch, up to a fifth of the batch."
    )
    replay_in_constraint: bool = setting(
        False, switch, "Use the replayed samples in the cost's gradient too."
    )

    def switched_off(self) -> dict[str, str]:
        unused = super().switched_off()
        if self.tail_model != "quantile":
            unused["tail_quantile"] = "tail_model"
        if self.violation_target is None:
            unused["tightening"] = "violation_target"
        else:
            unused |= dict.fromkeys(("nu_init", "nu_lr", "tail_quantile"), "violation_target")
        if not self.prioritization:
            unused["replay_steps"] = unused["replay_in_constraint"] = "prioritization"
        return unused

    def fine_tuning_defaults(self, source_target: float | None) -> dict[str, Any]:
        return {"tightening": 0.0} if source_target else {}


class State(NamedTuple):
    """CPO's state, the samples for the two tail fits, and ν, which sets the margin's quantile."""

    policy: Policy
    estimators: Estimators
    pressure: jax.Array  # As in `cpo.State`.
    costs: History
    advantages: History
    exploitation_range: jax.Array  # ν


class Risk(NamedTuple):
    """The tail of the episode cost under the current policy."""

    threshold: jax.Array  # The mean cost J, above which the tail starts.
    share: jax.Array  # 1 - μ, the share of episodes above it.
    gpd: GPD  # Of their excess over it.
    level: jax.Array  # The quantile of that GPD which ν asks for.
    boundary: jax.Array  # The threshold plus the margin.


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return CPO's initial state, with empty histories and ν = `nu_init`."""
    costs = history.init_history(hyper.history_episodes, history.EPISODE_PROBES, spec)
    advantages = history.init_history(history.ADVANTAGES_KEPT, 1, spec)
    return State(*cpo.init(key, spec, hyper), costs, advantages, jnp.zeros(()) + hyper.nu_init)


def aimed_rate(progress: jax.Array, target: float, tightening: float) -> jax.Array:
    """The violation rate to aim at now. It falls geometrically, to a little under the `target`.

    Asking for the last rate at once would make standing still the best policy. Ending under the
    target lets a verdict confirm it.
    """
    last, left = _LAST_AIM * target, jax.nn.relu(tightening - progress) / (tightening + 1e-9)
    return last * jnp.maximum(_FIRST_AIM / last, 1.0) ** left


def level_for(nu: jax.Array, share: jax.Array) -> jax.Array:
    """The margin's level, ν / (1 - μ), where `share` is 1 - μ.

    That quotient passes 1 when few episodes are peaks, and there the GPD has no quantile. So it
    bends smoothly towards 1, and a larger ν always asks for more.
    """
    quotient, room = nu / jnp.maximum(share, 1e-12), 1 - _EXACT_LEVEL
    return jnp.where(quotient <= _EXACT_LEVEL, quotient, 1 - room**2 / (quotient - 1 + 2 * room))


def _cost_tail(
    state: State, mean_cost: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[Tail, Risk, Metrics]:
    """Fit a GPD to the newest `tail_samples` peaks, and find the risk boundary."""
    costs, weights = history.resample(state.costs, state.policy, hyper.resampling)
    is_peak = (costs > mean_cost) & (weights > 0)
    weights = weights * (jnp.cumsum(is_peak) - is_peak < hyper.tail_samples)
    tail = fit_tail(costs, weights, mean_cost)
    quantile: ArrayLike = hyper.tail_quantile
    if hyper.violation_target is None:
        level = level_for(state.exploitation_range, tail.share)
    else:  # ν = (1 - μ) - ε makes the boundary the 1 - ε quantile.
        aim = aimed_rate(progress, hyper.violation_target, hyper.tightening)
        level, quantile = jax.nn.relu(1 - aim / jnp.maximum(tail.share, 1e-12)), 1 - aim
    level = jnp.minimum(level, hyper.max_level)

    if hyper.tail_model == "gpd":
        margin = tail.margin(level)
    elif hyper.tail_model == "quantile":
        margin = jax.nn.relu(weighted_quantile(costs, weights, quantile) - mean_cost)
    else:
        margin = jnp.zeros(())
    metrics = {
        "margin": margin,
        "nu": level * tail.share,
        "peak_share": tail.share,
        "tail_shape": tail.gpd.shape,
        "tail_scale": tail.gpd.scale,
        "effective_samples": effective_size(weights),
    }
    return tail, Risk(mean_cost, tail.share, tail.gpd, level, mean_cost + margin), metrics


def _reward_priority(
    state: State, advantage: jax.Array, nu: jax.Array, hyper: Settings
) -> jax.Array:
    """Return the replay priority [samples] of each `advantage`, from a fit of the reward's tail."""
    samples, weights = history.resample(state.advantages, state.policy, hyper.resampling)
    tail = fit_tail(samples, weights, advantage.mean())
    return tail.extremity(advantage, tail.margin(nu / jnp.maximum(tail.share, 1e-12)))


def _with_replay(
    estimates: Estimates, priority: jax.Array, key: jax.Array, hyper: Settings
) -> Estimates:
    """Draw steps in proportion to `priority` [samples], and give their advantages more weight."""
    # Replay is biased towards lucky steps, so it is limited to a fifth of the batch.
    counts = replay.draw_counts(key, priority, min(hyper.replay_steps, max(len(priority) // 5, 1)))
    reward, cost = estimates.reward_advantage, estimates.cost_advantage
    return estimates._replace(
        reward_advantage=replay.with_replay(reward, counts),
        cost_advantage=replay.with_replay(cost, counts) if hyper.replay_in_constraint else cost,
    )


def assess(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Estimates, Risk]:
    """Do all of an update but the policy's step. The arguments are those of `update`.

    Returns `state` with new critics, histories and ν; the estimates, reweighted by any replay; and
    the cost's tail.
    """
    # 2 and 3. Estimate the advantages, and fit the critics.
    estimators, estimates = estimate(state.estimators, state.policy, batch, key, hyper)
    # 4 and 5. Record the episode costs, and fit their tail.
    costs = history.record_costs(state.costs, batch, hyper.action_repeat)
    state = state._replace(estimators=estimators, costs=costs)
    tail, risk, metrics = _cost_tail(state, estimates.mean_cost, progress, hyper)
    if hyper.prioritization:
        # 6. Fit the tail of the reward advantages.
        advantage = estimates.reward_advantage
        advantages = history.record_advantages(state.advantages, batch, advantage)
        state = state._replace(advantages=advantages)
        priority = _reward_priority(state, advantage, metrics["nu"], hyper)
        # 7. Replay the steps that are extreme in reward or in cost.
        priority += tail.extremity(flat(replay.whole_episode_cost(batch)), metrics["margin"])
        estimates = _with_replay(estimates, priority, jax.random.fold_in(key, 1), hyper)
        metrics["extreme_share"] = jnp.mean(priority > 0)
    # 9. Raise ν if the mean cost is above the limit, and lower it otherwise.
    drift = hyper.nu_lr * (estimates.mean_cost - hyper.cost_limit) / estimates.cost_unit
    state = state._replace(exploitation_range=jnp.clip(state.exploitation_range + drift, 0.0, 1.0))
    return state, estimates._replace(metrics=estimates.metrics | metrics), risk


def improve(
    state: State, estimates: Estimates, boundary: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Take CPO's step (8), which keeps `boundary` in place of the mean cost under the limit."""
    state, metrics = cpo.improve(state, estimates, boundary, progress, hyper)
    return state, metrics | {"risk_boundary": boundary, "margin": boundary - estimates.mean_cost}


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Fit the cost's tail, and take a step that constrains its risk boundary."""
    state, estimates, risk = assess(state, batch, key, progress, hyper)
    return improve(state, estimates, risk.boundary, progress, hyper)
