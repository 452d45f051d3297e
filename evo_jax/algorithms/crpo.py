"""CRPO (Xu et al., 2021): a trust-region step that either raises reward or lowers cost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import Batch, Metrics
from evo_jax.algorithms.parts.on_policy.estimates import Estimators, estimate, init_networks
from evo_jax.algorithms.parts.on_policy.trust_region import natural_update
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.config.baselines import CrpoSettings as Settings
from evo_jax.envs.spec import Spec


class State(NamedTuple):
    """The policy and the reward and cost critics. CRPO has no multiplier."""

    policy: Policy
    estimators: Estimators


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return an untrained policy and untrained critics."""
    return State(*init_networks(key, spec, hyper))


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Step on reward if the mean cost is at most the limit plus `tolerance`, else on cost."""
    estimators, estimates = estimate(state.estimators, state.policy, batch, key, hyper)
    feasible = estimates.mean_cost <= hyper.cost_limit + hyper.tolerance
    advantage = jnp.where(feasible, estimates.reward_advantage, -estimates.cost_advantage)
    policy, metrics = natural_update(state.policy, estimates.samples, advantage, hyper)
    metrics |= estimates.metrics | {"reward_step": feasible}
    return State(policy, estimators), metrics
