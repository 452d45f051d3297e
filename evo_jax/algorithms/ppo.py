"""PPO (Schulman et al., 2017) on reward alone, as a reference for the unconstrained return."""

from typing import NamedTuple

import jax
import optax

from evo_jax.algorithms.common.batch import Batch, Metrics
from evo_jax.algorithms.common.on_policy.critic import (
    Critic,
    advantages,
    fit_critic,
    init_adam,
    init_critic,
    standardize,
    value_metrics,
)
from evo_jax.algorithms.common.on_policy.estimates import view
from evo_jax.algorithms.common.on_policy.ppo import clipped_update
from evo_jax.algorithms.common.policy import Policy, init_policy
from evo_jax.algorithms.common.sharing import side_by_side
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import ClipSettings, CriticSettings


@settings_class
class Settings(ClipSettings, CriticSettings):
    """PPO that ignores cost."""

    steps_per_epoch: int = 20_000
    num_envs: int = 20
    gamma: float = 0.99


class State(NamedTuple):
    """The policy, a critic for the reward only, and the policy's Adam state."""

    policy: Policy
    critic: Critic
    optimizer: optax.OptState


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return an untrained policy and an untrained reward critic."""
    policy_key, critic_key = jax.random.split(key)
    policy = init_policy(policy_key, spec, hyper)
    return State(
        policy, init_critic(critic_key, policy.feature_size, hyper), init_adam(policy.params)
    )


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Estimate the reward advantages, then update the critic and the policy independently."""
    critic_key, policy_key = jax.random.split(key)
    samples = view(state.policy, batch)
    advantage, targets = advantages(
        state.critic, state.policy, samples.features, batch.reward, batch, hyper
    )
    critic, (policy, optimizer, metrics) = side_by_side(
        lambda: fit_critic(state.critic, samples.features, targets, critic_key, hyper),
        lambda: clipped_update(
            state.policy, state.optimizer, samples, standardize(advantage), policy_key, hyper
        ),
    )
    return State(policy, critic, optimizer), metrics | value_metrics(advantage, targets)
