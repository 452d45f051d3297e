"""CRPO (Xu et al., 2021): a trust-region step that either raises reward or lowers cost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch, Metrics
from evo_jax.algorithms.common.on_policy.estimates import Estimators, estimate, init_networks
from evo_jax.algorithms.common.on_policy.trust_region import natural_update
from evo_jax.algorithms.common.policy import Policy
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import OnPolicySettings, TrustRegionSettings
from evo_jax.settings.values import NON_NEGATIVE, setting


@settings_class
class Settings(TrustRegionSettings, OnPolicySettings):
    """Steps on reward or on cost, by turns."""

    tolerance: float = setting(
        2.0, NON_NEGATIVE, "How far the mean cost may exceed the limit, in typical steps' costs."
    )
    steps_per_epoch: int = 20_000
    num_envs: int = 20
    gamma: float = 0.99
    max_kl: float = 0.01
    fisher_stride: int = 8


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
    feasible = estimates.mean_cost <= hyper.cost_limit + hyper.tolerance * estimates.cost_unit
    advantage = jnp.where(feasible, estimates.reward_advantage, -estimates.unit_cost_advantage)
    policy, metrics = natural_update(state.policy, estimates.samples, advantage, hyper)
    metrics |= estimates.metrics | {"reward_step": feasible}
    return State(policy, estimators), metrics
