"""Extreme value policy optimisation (Gao et al., 2025): CPO, plus a margin, plus replay.

EVO fits a generalized Pareto distribution (GPD) to the peaks, the episode costs above the mean. It
constrains the risk boundary, which is the mean cost plus a quantile of that GPD, the margin.

The numbers in the comments are the steps in docs/method.md. The training loop does step 1, the
rollout.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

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
from evo_jax.tail.peaks import Tail, effective_size, fit_tail, weighted_quantile


@settings_class
class ExtremeValueSettings(cpo.Settings):
    """EVO's tail fits and its replay of extreme samples."""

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
    prioritization: bool = setting(False, switch, "Replay extreme samples, as the paper does.")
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
        if not self.prioritization:
            unused["replay_steps"] = unused["replay_in_constraint"] = "prioritization"
        return unused


@settings_class
class Settings(ExtremeValueSettings):
    """The paper's method: CPO with a margin from a GPD tail."""

    nu_init: float = setting(0.18, UNIT, "Initial exploitation range (nu).")
    max_level: float = setting(0.6, OPEN_UNIT, "Highest quantile of the GPD that nu may ask for.")
    nu_lr: float = setting(1e-5, NON_NEGATIVE, "Learning rate (alpha) of nu.")


class State(NamedTuple):
    """CPO's state, the samples for the two tail fits, and ν, which sets the margin's quantile."""

    policy: Policy
    estimators: Estimators
    pressure: jax.Array  # As in `cpo.State`.
    costs: History
    advantages: History
    exploitation_range: jax.Array  # ν


def init_histories(spec: Spec, hyper: ExtremeValueSettings) -> tuple[History, History]:
    """Return empty histories for the episode costs and for the reward advantages."""
    costs = history.init_history(hyper.history_episodes, history.EPISODE_PROBES, spec)
    return costs, history.init_history(history.ADVANTAGES_KEPT, 1, spec)


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return CPO's initial state, with empty histories and ν = `nu_init`."""
    nu = jnp.zeros(()) + hyper.nu_init
    return State(*cpo.init(key, spec, hyper), *init_histories(spec, hyper), nu)


def _cost_tail(
    state: State,
    mean_cost: jax.Array,
    choose_nu: Callable[[jax.Array], jax.Array],
    hyper: ExtremeValueSettings,
) -> tuple[Tail, Metrics]:
    """Fit a GPD to the newest `tail_samples` peaks, and compute the margin.

    Returns the tail, and metrics that include the risk boundary, the margin and the ν that was
    used.
    """
    costs, weights = history.resample(state.costs, state.policy, hyper.resampling)
    is_peak = (costs > mean_cost) & (weights > 0)
    weights = weights * (jnp.cumsum(is_peak) - is_peak < hyper.tail_samples)
    tail = fit_tail(costs, weights, mean_cost)
    exploitation_range = choose_nu(tail.share)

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
    state: State, advantage: jax.Array, exploitation_range: jax.Array, hyper: ExtremeValueSettings
) -> jax.Array:
    """Return the replay priority [samples] of each `advantage`, from a fit of the reward's tail."""
    samples, weights = history.resample(state.advantages, state.policy, hyper.resampling)
    tail = fit_tail(samples, weights, advantage.mean())
    return tail.extremity(advantage, tail.margin(exploitation_range))


def _with_replay(
    estimates: Estimates, priority: jax.Array, key: jax.Array, hyper: ExtremeValueSettings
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
    state: Any,
    batch: Batch,
    key: jax.Array,
    choose_nu: Callable[[jax.Array], jax.Array],
    hyper: ExtremeValueSettings,
) -> tuple[Any, Estimates, Metrics]:
    """Compute everything that the policy step needs (steps 2 to 7).

    Args:
        state: A NamedTuple with the fields `policy`, `estimators`, `costs` and `advantages`.
        batch: This epoch's rollout.
        key: A random key, for the critics' minibatches and for replay.
        choose_nu: Maps the fraction of episodes that are peaks, 1 - μ, to the exploitation range ν.
        hyper: The settings of the tail fits and of replay.

    Returns:
        `state` with new critics and histories; the estimates, reweighted by replay if
            `prioritization` is set; and the metrics of the tail fit, which include `risk_boundary`.
    """
    # 2 and 3. Estimate the advantages, and fit the critics.
    estimators, estimates = estimate(state.estimators, state.policy, batch, key, hyper)
    # 4 and 5. Record the episode costs, and fit their tail.
    costs = history.record_costs(state.costs, batch, hyper.action_repeat)
    state = state._replace(estimators=estimators, costs=costs)
    tail, metrics = _cost_tail(state, estimates.mean_cost, choose_nu, hyper)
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
    return state, estimates, metrics


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Fit the cost's tail, take a CPO step that constrains the risk boundary, and adapt ν."""

    def choose_nu(peak_share: jax.Array) -> jax.Array:
        return jnp.minimum(state.exploitation_range, hyper.max_level * peak_share)

    state, estimates, metrics = assess(state, batch, key, choose_nu, hyper)
    # 8. Take CPO's step, with the risk boundary in place of the mean cost.
    state, step_metrics = cpo.improve(state, estimates, metrics["risk_boundary"], hyper)
    # 9. Raise ν if the mean cost is above the limit, and lower it otherwise.
    drift = hyper.nu_lr * (estimates.mean_cost - hyper.cost_limit)
    exploitation_range = jnp.clip(state.exploitation_range + drift, 0.0, 1.0)
    return state._replace(exploitation_range=exploitation_range), step_metrics | metrics
