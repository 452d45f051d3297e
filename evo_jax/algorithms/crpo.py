"""CRPO (Xu et al., 2021): a trust-region step on reward or on cost, by turns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import Batch, Metrics
from evo_jax.algorithms.parts.on_policy.estimates import (
    Estimators,
    OnPolicySettings,
    estimate,
    init_networks,
)
from evo_jax.algorithms.parts.on_policy.trust_region import TrustRegionSettings, natural_update
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.config.hyper import Hyper
from evo_jax.config.values import (
    NON_NEGATIVE,
    setting,
)
from evo_jax.envs.protocol import Spec


class Settings(TrustRegionSettings, OnPolicySettings):
    """Steps on reward or on cost, by turns."""

    tolerance: float = setting(2.0, NON_NEGATIVE, "How far the mean cost may pass the limit.")
    steps_per_epoch, num_envs, gamma, max_kl, fisher_stride = 20_000, 20, 0.99, 0.01, 8


class State(NamedTuple):
    policy: Policy
    estimators: Estimators


def init(key: jax.Array, spec: Spec, hyper: Hyper) -> State:
    return State(*init_networks(key, spec, hyper))


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Hyper
) -> tuple[State, Metrics]:
    estimators, estimates = estimate(state.estimators, state.policy, batch, key, hyper)
    within = estimates.mean_cost <= hyper.cost_limit + hyper.tolerance
    advantage = jnp.where(within, estimates.reward_advantage, -estimates.cost_advantage)
    policy, metrics = natural_update(state.policy, estimates.samples, advantage, hyper)
    metrics |= {"mean_cost": estimates.mean_cost, "reward_step": within}
    return State(policy, estimators), metrics
