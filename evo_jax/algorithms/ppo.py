"""PPO (Schulman et al., 2017) on reward alone: the ceiling on return."""

from typing import NamedTuple

import jax
import optax

from evo_jax.algorithms.parts.batch import Batch, Metrics
from evo_jax.algorithms.parts.on_policy.critic import init_adam
from evo_jax.algorithms.parts.on_policy.estimates import (
    Estimators,
    OnPolicySettings,
    estimate,
    init_networks,
)
from evo_jax.algorithms.parts.on_policy.ppo import (
    ClipSettings,
    clipped_update,
)
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.config.hyper import Hyper
from evo_jax.envs.protocol import Spec


class Settings(ClipSettings, OnPolicySettings):
    """PPO that ignores cost."""

    steps_per_epoch, num_envs, gamma = 20_000, 20, 0.99


class State(NamedTuple):
    policy: Policy
    estimators: Estimators
    optimizer: optax.OptState


def init(key: jax.Array, spec: Spec, hyper: Hyper) -> State:
    policy, estimators = init_networks(key, spec, hyper)
    return State(policy, estimators, init_adam(policy.params))


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Hyper
) -> tuple[State, Metrics]:
    critic_key, policy_key = jax.random.split(key)
    estimators, estimates = estimate(state.estimators, state.policy, batch, critic_key, hyper)
    policy, optimizer, metrics = clipped_update(
        state.policy,
        state.optimizer,
        estimates.samples,
        estimates.reward_advantage,
        policy_key,
        hyper,
    )
    return State(policy, estimators, optimizer), metrics | {"mean_cost": estimates.mean_cost}
