"""PPO-Lagrangian (Ray et al., 2019): PPO on reward less a learned multiple of cost."""

from typing import NamedTuple

import jax
import optax

from evo_jax.algorithms.parts.batch import Batch, Metrics
from evo_jax.algorithms.parts.multiplier import Multiplier, MultiplierSettings, init_multiplier
from evo_jax.algorithms.parts.on_policy.critic import init_adam
from evo_jax.algorithms.parts.on_policy.estimates import (
    Estimators,
    OnPolicySettings,
    estimate,
    init_networks,
)
from evo_jax.algorithms.parts.on_policy.ppo import ClipSettings, clipped_update
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.config.hyper import Hyper
from evo_jax.envs.protocol import Spec


class Settings(MultiplierSettings, ClipSettings, OnPolicySettings):
    """PPO with a multiplier."""


class State(NamedTuple):
    policy: Policy
    estimators: Estimators
    optimizer: optax.OptState
    multiplier: Multiplier


def init(key: jax.Array, spec: Spec, hyper: Hyper) -> State:
    policy, estimators = init_networks(key, spec, hyper)
    multiplier = init_multiplier(hyper.multiplier_init)
    return State(policy, estimators, init_adam(policy.params), multiplier)


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Hyper
) -> tuple[State, Metrics]:
    critic_key, policy_key = jax.random.split(key)
    estimators, estimates = estimate(state.estimators, state.policy, batch, critic_key, hyper)
    violation = estimates.mean_cost - hyper.cost_limit
    multiplier = state.multiplier.updated(violation, hyper.multiplier_lr)
    advantage = multiplier.blend(estimates)
    policy, optimizer, metrics = clipped_update(
        state.policy, state.optimizer, estimates.samples, advantage, policy_key, hyper
    )
    metrics |= {"mean_cost": estimates.mean_cost, "multiplier": multiplier.value}
    return State(policy, estimators, optimizer, multiplier), metrics
