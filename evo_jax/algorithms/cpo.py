"""Constrained policy optimisation (Achiam et al., 2017)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts import changed
from evo_jax.algorithms.parts.batch import Batch, Metrics
from evo_jax.algorithms.parts.on_policy.estimates import (
    Estimates,
    Estimators,
    estimate,
    init_networks,
)
from evo_jax.algorithms.parts.on_policy.trust_region import TrustRegion
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.config.evo import CpoSettings as Settings
from evo_jax.envs.spec import Spec
from evo_jax.optim.constrained import constrained_step, reach


class State(NamedTuple):
    policy: Policy
    estimators: Estimators
    pressure: jax.Array  # The integral of the constraint's relative error.


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    return State(*init_networks(key, spec, hyper), jnp.zeros(()))


def _priced(estimates: Estimates, price: jax.Array, hyper: Settings) -> jax.Array:
    """The advantage to maximise: reward, less cost at its price, plus entropy."""
    log_prob = estimates.samples.log_prob
    net = (estimates.reward_advantage - price * estimates.cost_advantage) / (1 + price)
    return net - hyper.entropy_bonus * (log_prob - log_prob.mean())


def improve(
    state: Any,
    estimates: Estimates,
    boundary: jax.Array,
    hyper: Settings,
    error: jax.Array | None = None,
) -> tuple[Any, Metrics]:
    """One trust-region step that raises reward and holds `boundary` under the cost limit.

    A cost gradient taken from one batch promises savings that fresh episodes do not deliver, so
    the plain step settles above the limit. A proportional-integral controller therefore puts a
    price on cost. It integrates `error`, by default the boundary's relative gap to the limit.
    """
    excess = boundary - hyper.cost_limit
    gap = excess / jnp.maximum(jnp.maximum(jnp.abs(boundary), hyper.cost_limit), 1e-8)
    highest = jnp.log1p(hyper.max_price)
    pressure = state.pressure + hyper.feedback_rate * (gap if error is None else error)
    pressure = jnp.clip(pressure, 0.0, highest)
    price = jnp.expm1(jnp.clip(pressure + gap, 0.0, highest))
    objective, cost = _priced(estimates, price, hyper), estimates.cost_advantage

    # The cost's gradient is far noisier than the reward's, so the more it counts, the less we move.
    hyper = changed(hyper, max_kl=hyper.max_kl / (1 + price))
    region = TrustRegion(state.policy, estimates.samples, hyper)
    gradients, naturals = jax.lax.map(region.gradients, jnp.stack([objective, cost]))
    most_saved = reach(gradients[1], naturals[1], hyper.max_kl)
    scale = jnp.minimum(hyper.constraint_scale / hyper.action_repeat, estimates.actions)
    constraint = jnp.minimum(excess / scale, hyper.max_recovery * most_saved)
    step = constrained_step(
        gradients[0], gradients[1], naturals[0], naturals[1], constraint, hyper.max_kl
    )

    def acceptable(change: jax.Array) -> jax.Array:
        gains = (change @ objective >= 0) | (constraint > 0)
        return gains & (jnp.mean(change * cost) <= jnp.maximum(-constraint, 0.0))

    policy, metrics = region.search(step, acceptable)
    metrics |= estimates.metrics | {"constraint": excess, "cost_price": price}
    return state._replace(policy=policy, pressure=pressure), metrics


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    estimators, estimates = estimate(state.estimators, state.policy, batch, key, hyper)
    return improve(state._replace(estimators=estimators), estimates, estimates.mean_cost, hyper)
