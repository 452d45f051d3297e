"""Constrained policy optimisation (Achiam et al., 2017)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import Batch, Metrics
from evo_jax.algorithms.parts.on_policy import Estimates, Estimators, estimate, init_networks
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.algorithms.parts.trust_region import TrustRegion
from evo_jax.config.hyper import Hyper
from evo_jax.envs.protocol import Spec
from evo_jax.optim.constrained import constrained_step, reach


class State(NamedTuple):
    policy: Policy
    estimators: Estimators
    pressure: jax.Array  # The share of a step's reach that the feedback adds to the constraint.


def init(key: jax.Array, spec: Spec, hyper: Hyper) -> State:
    return State(*init_networks(key, spec, hyper), jnp.zeros(()))


def improve(
    state: State, estimates: Estimates, boundary: jax.Array, hyper: Hyper
) -> tuple[State, Metrics]:
    """One trust-region step that raises reward and holds `boundary` under the cost limit.

    A cost gradient taken from one batch promises savings that fresh episodes do not deliver, so
    the plain step settles above the limit. The pressure integrates the error that remains.
    """
    region = TrustRegion(state.policy, estimates.samples, hyper)
    reward_gradient, natural_reward = region.gradients(estimates.reward_advantage)
    cost_gradient, natural_cost = region.gradients(estimates.cost_advantage)

    excess = boundary - hyper.cost_limit
    error = excess / jnp.maximum(jnp.maximum(jnp.abs(boundary), hyper.cost_limit), 1e-8)
    pressure = jnp.clip(state.pressure + hyper.feedback_rate * error, 0.0, hyper.max_recovery)
    most_saved = reach(cost_gradient, natural_cost, hyper.max_kl)
    constraint = excess / hyper.constraint_scale + pressure * most_saved
    constraint = jnp.minimum(constraint, hyper.max_recovery * most_saved)
    step = constrained_step(
        reward_gradient, cost_gradient, natural_reward, natural_cost, constraint, hyper.max_kl
    )

    def acceptable(change: jax.Array) -> jax.Array:
        gain = jnp.mean(change * estimates.reward_advantage)
        added_cost = jnp.mean(change * estimates.cost_advantage)
        return ((gain >= 0) | (constraint > 0)) & (added_cost <= jnp.maximum(-constraint, 0.0))

    policy, metrics = region.search(step, acceptable)
    metrics |= {
        "mean_cost": estimates.mean_cost,
        "constraint": excess,
        "pressure": pressure,
        "reach": most_saved * hyper.constraint_scale,
    }
    return State(policy, state.estimators, pressure), metrics


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Hyper
) -> tuple[State, Metrics]:
    estimators, estimates = estimate(state.estimators, state.policy, batch, key, hyper)
    return improve(state._replace(estimators=estimators), estimates, estimates.mean_cost, hyper)
