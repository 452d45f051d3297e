"""Constrained policy optimisation (Achiam et al., 2017)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch, Metrics
from evo_jax.algorithms.common.multiplier import blend
from evo_jax.algorithms.common.on_policy.estimates import (
    Estimates,
    Estimators,
    estimate,
    init_networks,
)
from evo_jax.algorithms.common.on_policy.trust_region import TrustRegion
from evo_jax.algorithms.common.policy import Policy
from evo_jax.envs.spec import Spec
from evo_jax.optim.constrained import constrained_step, reach
from evo_jax.settings.declarations import settings_class, with_traced
from evo_jax.settings.parts import (
    OnPolicySettings,
    TrustRegionSettings,
)
from evo_jax.settings.values import (
    DISCOUNT,
    NON_NEGATIVE,
    POSITIVE,
    UNIT,
    setting,
)


@settings_class
class Settings(TrustRegionSettings, OnPolicySettings):
    """Constrained policy optimisation."""

    constraint_scale: float = setting(
        300.0, POSITIVE, "Episode cost predicted for a unit of mean cost advantage."
    )
    feedback_rate: float = setting(0.02, UNIT, "Gain of the integral feedback on the constraint.")
    max_price: float = setting(
        10.0, NON_NEGATIVE, "Upper bound on the feedback's cost multiplier. 0 turns feedback off."
    )
    entropy_bonus: float = setting(
        0.002, NON_NEGATIVE, "Weight of the policy's entropy, for each step that an action lasts."
    )
    max_recovery: float = setting(
        0.3, DISCOUNT, "Largest share of a step's length that is spent on reducing cost."
    )
    settling: float = setting(0.3, UNIT, "Last share of training, in which steps shrink to 0.")
    # A large multiplier makes the gradient noisy, so the advantages lean more on the critics.
    gae_lambda: float = 0.92
    critic_lr: float = 3e-3

    def switched_off(self) -> dict[str, str]:
        return {} if self.max_price else {"feedback_rate": "max_price"}


class State(NamedTuple):
    """The policy, the reward and cost critics, and the state of the feedback on the constraint."""

    policy: Policy
    estimators: Estimators
    pressure: jax.Array  # The integral term of the PI controller that sets the cost multiplier.


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return untrained networks, with the feedback's integral term at 0."""
    return State(*init_networks(key, spec, hyper), jnp.zeros(()))


def _penalized_advantage(estimates: Estimates, multiplier: jax.Array, hyper: Settings) -> jax.Array:
    """Return (A_r - λ A_c) / (1 + λ) plus an entropy bonus, [samples], where λ is `multiplier`."""
    log_prob = estimates.samples.log_prob
    net = blend(estimates, multiplier)
    return net - hyper.entropy_bonus * hyper.action_repeat * (log_prob - log_prob.mean())


def improve(
    state: Any,
    estimates: Estimates,
    boundary: jax.Array,
    progress: jax.Array,
    hyper: Settings,
) -> tuple[Any, Metrics]:
    """Take one trust-region step that raises the reward and keeps `boundary` under the cost limit.

    A cost gradient estimated from one batch predicts larger reductions than new episodes show, so
    the plain CPO step settles above the limit. To correct this, a proportional-integral (PI)
    controller sets a multiplier on the cost advantage in the objective.

    Args:
        state: A NamedTuple with the fields `policy` and `pressure`.
        estimates: The advantages of this epoch's batch.
        boundary: The scalar to constrain: the mean episode cost for CPO, or EVO's risk boundary.
        progress: The share of training that is done.
        hyper: CPO's settings, or a subclass of them.

    Returns:
        `state` with a new policy and pressure, and the metrics of the step and of `estimates`.
    """
    boundary = jnp.minimum(boundary, 1e30)  # A heavy tail's mean may be infinite.
    excess = boundary - hyper.cost_limit
    size = jnp.maximum(jnp.abs(boundary), hyper.cost_limit)
    gap = excess / jnp.maximum(size, 1e-8 * estimates.cost_unit)
    max_pressure = jnp.log1p(hyper.max_price)
    pressure = state.pressure + hyper.feedback_rate * gap
    pressure = jnp.clip(pressure, 0.0, max_pressure)
    multiplier = jnp.expm1(jnp.clip(pressure + gap, 0.0, max_pressure))
    objective, cost = (
        _penalized_advantage(estimates, multiplier, hyper),
        estimates.unit_cost_advantage,
    )

    # The cost gradient is far noisier than the reward gradient, so a larger λ gets a smaller step.
    # The last steps fade out, so that the final policy is like those whose costs were seen.
    share = jnp.minimum((1 - progress) / jnp.maximum(hyper.settling, 1e-9), 1.0) ** 2
    hyper = with_traced(hyper, max_kl=hyper.max_kl * share / (1 + multiplier))
    region = TrustRegion(state.policy, estimates.samples, hyper)
    gradients, naturals = jax.lax.map(region.gradients, jnp.stack([objective, cost]))
    largest_reduction = reach(gradients[1], naturals[1], hyper.max_kl)
    scale = jnp.minimum(hyper.constraint_scale / hyper.action_repeat, estimates.actions)
    constraint = jnp.minimum(
        excess / estimates.cost_unit / scale, hyper.max_recovery * largest_reduction
    )
    step = constrained_step(
        gradients[0], gradients[1], naturals[0], naturals[1], constraint, hyper.max_kl
    )

    def acceptable(change: jax.Array) -> jax.Array:
        """Whether the surrogates accept a step whose probability ratios are 1 + `change`."""
        improves = (change @ objective >= 0) | (constraint > 0)
        return improves & (jnp.mean(change * cost) <= jnp.maximum(-constraint, 0.0))

    policy, metrics = region.search(step, acceptable)
    metrics |= estimates.metrics | {"constraint": excess, "cost_price": multiplier}
    return state._replace(policy=policy, pressure=pressure), metrics


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Fit the critics, then take a CPO step that constrains the mean episode cost."""
    estimators, estimates = estimate(state.estimators, state.policy, batch, key, hyper)
    return improve(
        state._replace(estimators=estimators), estimates, estimates.mean_cost, progress, hyper
    )
