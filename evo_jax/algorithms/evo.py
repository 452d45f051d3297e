"""Extreme value policy optimisation (Gao et al., 2025): CPO, plus a margin, plus replay."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms import cpo
from evo_jax.algorithms.parts import history, replay, target
from evo_jax.algorithms.parts.batch import Batch, Metrics, flat
from evo_jax.algorithms.parts.history import History
from evo_jax.algorithms.parts.on_policy import Estimates, Estimators, estimate
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.config.hyper import Hyper
from evo_jax.envs.protocol import Spec
from evo_jax.tail.peaks import Tail, effective_size, fit_tail, weighted_quantile


class State(NamedTuple):
    policy: Policy
    estimators: Estimators
    pressure: jax.Array
    costs: History
    advantages: History
    exploitation_range: jax.Array  # ν
    progress: jax.Array  # At the last update.


def init(key: jax.Array, spec: Spec, hyper: Hyper) -> State:
    policy, estimators, pressure = cpo.init(key, spec, hyper)
    if hyper.violation_target is not None:
        policy = policy.replace(hold=jnp.ones((), jnp.int32), settled=jnp.array(False))
    return State(
        policy,
        estimators,
        pressure,
        history.init_history(hyper.history_episodes, history.EPISODE_PROBES, spec),
        history.init_history(history.ADVANTAGES_KEPT, 1, spec),
        jnp.zeros(()) + hyper.nu_init,
        jnp.zeros(()),
    )


def _cost_tail(
    state: State, mean_cost: jax.Array, hyper: Hyper
) -> tuple[Tail, jax.Array, jax.Array]:
    """The GPD of the newest peaks, with the costs and the weights that it was fitted to."""
    costs, weights = history.resample(state.costs, state.policy, hyper.resampling)
    is_peak = (costs > mean_cost) & (weights > 0)
    weights = weights * (jnp.cumsum(is_peak) - is_peak < hyper.tail_samples)
    return fit_tail(costs, weights, mean_cost), costs, weights


def _cost_margin(
    state: State, mean_cost: jax.Array, progress: jax.Array, hyper: Hyper
) -> tuple[Tail, Metrics]:
    """The cost's tail, and among the metrics the exploitation range in force and the margin."""
    tail, costs, weights = _cost_tail(state, mean_cost, hyper)
    if hyper.violation_target is None:
        exploitation_range = jnp.minimum(state.exploitation_range, hyper.max_level * tail.share)
    else:
        exploitation_range = jnp.maximum(tail.share - target.aimed_rate(progress, hyper), 0.0)

    if hyper.tail_model == "gpd":
        margin = tail.margin(exploitation_range)
    elif hyper.tail_model == "quantile":
        quantile = weighted_quantile(costs, weights, hyper.tail_quantile)
        margin = jnp.maximum(quantile - mean_cost, 0.0)
    else:
        margin = jnp.zeros(())
    return tail, {
        "risk_boundary": mean_cost + margin,
        "margin": margin,
        "nu": exploitation_range,
        "peak_share": tail.share,
        "tail_shape": tail.gpd.shape,
        "tail_scale": tail.gpd.scale,
        "effective_samples": effective_size(weights),
    }


def _reward_priority(
    state: State, advantage: jax.Array, exploitation_range: jax.Array, hyper: Hyper
) -> jax.Array:
    samples, weights = history.resample(state.advantages, state.policy, hyper.resampling)
    tail = fit_tail(samples, weights, advantage.mean())
    return tail.extremity(advantage, tail.margin(exploitation_range))


def _replayed(estimates: Estimates, counts: jax.Array, hyper: Hyper) -> Estimates:
    reward, cost = estimates.reward_advantage, estimates.cost_advantage
    return estimates._replace(
        reward_advantage=replay.with_replay(reward, counts),
        cost_advantage=replay.with_replay(cost, counts) if hyper.replay_in_constraint else cost,
    )


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Hyper
) -> tuple[State, Metrics]:
    if hyper.violation_target is not None:
        hyper = target.paced(hyper, progress - state.progress)
    estimators, estimates = estimate(state.estimators, state.policy, batch, key, hyper)
    state = state._replace(costs=history.record_costs(state.costs, batch, hyper.action_repeat))
    tail, metrics = _cost_margin(state, estimates.mean_cost, progress, hyper)

    if hyper.prioritization:
        advantage = estimates.reward_advantage
        advantages = history.record_advantages(state.advantages, batch, advantage)
        state = state._replace(advantages=advantages)
        priority = _reward_priority(state, advantage, metrics["nu"], hyper)
        priority += tail.extremity(flat(replay.whole_episode_cost(batch)), metrics["margin"])
        # Replay favours lucky steps, so it must not outweigh a small batch.
        draws = min(hyper.replay_steps, max(len(priority) // 5, 1))
        counts = replay.draw_counts(jax.random.fold_in(key, 1), priority, draws)
        estimates = _replayed(estimates, counts, hyper)
        metrics["extreme_share"] = jnp.mean(priority > 0)

    core, boundary = cpo.State(state.policy, estimators, state.pressure), metrics["risk_boundary"]
    if (hold := state.policy.hold) is None:
        core, step_metrics = cpo.improve(core, estimates, boundary, hyper)
    else:
        estimates = target.with_rare_tail(estimates, batch, progress, hyper)
        core, step_metrics = cpo.improve(
            core,
            target.at_fresh_noise(estimates, batch, hold),
            boundary,
            target.scheduled(hyper, progress, hold),
            target.rate_error(batch, state.costs, progress, hyper),
        )
        policy = target.with_exploration(core.policy, batch, progress, hyper)
        core = core._replace(policy=target.settled(policy, progress, hyper))
        metrics["noise_hold"] = hold

    drift = hyper.nu_lr * (estimates.mean_cost - hyper.cost_limit)
    exploitation_range = jnp.clip(state.exploitation_range + drift, 0.0, 1.0)
    state = State(
        *core, state.costs, state.advantages, exploitation_range, jnp.zeros(()) + progress
    )
    return state, step_metrics | metrics
