"""P3O (Zhang et al., 2022): PPO with an exact penalty on the predicted excess of cost."""

from typing import NamedTuple

import jax
import optax

from evo_jax.algorithms import ppo
from evo_jax.algorithms.common.batch import Batch, Metrics
from evo_jax.algorithms.common.on_policy.critic import init_adam
from evo_jax.algorithms.common.on_policy.estimates import (
    Estimates,
    Estimators,
    estimate,
    init_networks,
)
from evo_jax.algorithms.common.on_policy.ppo import Minibatch, clipped_loss, passes
from evo_jax.algorithms.common.policy import Policy
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import OnPolicySettings
from evo_jax.settings.values import NON_NEGATIVE, setting


@settings_class
class Settings(ppo.Settings, OnPolicySettings):
    """PPO with an exact penalty."""

    penalty: float = setting(6.0, NON_NEGATIVE, "Weight (kappa) of the predicted excess of cost.")


class State(NamedTuple):
    """The policy, the critics and the policy's Adam state. The penalty's weight is a constant."""

    policy: Policy
    estimators: Estimators
    optimizer: optax.OptState


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return untrained networks and a new Adam state for the policy."""
    policy, estimators = init_networks(key, spec, hyper)
    return State(policy, estimators, init_adam(policy.params))


def loss(part: Minibatch, estimates: Estimates, hyper: Settings) -> jax.Array:
    """Return PPO's loss plus κ · max(0, mean(ρ A_c) + (1 - γ)(J - d)) on the minibatch `part`.

    κ is `penalty`, A_c is the cost advantage, J is the mean episode cost and d is the limit. The
    probability ratio ρ is clipped pessimistically in both terms.
    """
    reward, cost = estimates.reward_advantage[part.rows], estimates.unit_cost_advantage[part.rows]
    excess = (1 - hyper.discount) * (estimates.mean_cost - hyper.cost_limit) / estimates.cost_unit
    predicted = clipped_loss(part.ratio, -cost, hyper.clip_ratio) + excess
    return clipped_loss(part.ratio, reward, hyper.clip_ratio) + hyper.penalty * jax.nn.relu(
        predicted
    )


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Fit the critics, then minimise the penalised `loss` by minibatch Adam."""
    critic_key, policy_key = jax.random.split(key)
    estimators, estimates = estimate(state.estimators, state.policy, batch, critic_key, hyper)
    policy, optimizer, metrics = passes(
        state.policy,
        state.optimizer,
        estimates.samples,
        lambda part: loss(part, estimates, hyper),
        policy_key,
        hyper,
    )
    return State(policy, estimators, optimizer), metrics | estimates.metrics
