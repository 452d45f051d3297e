"""PPO-Lagrangian (Ray et al., 2019): PPO on the reward minus a learned multiple of the cost."""

from typing import Any, NamedTuple

import jax
import optax

from evo_jax.algorithms.common.batch import Batch, Metrics
from evo_jax.algorithms.common.multiplier import Multiplier, init_multiplier
from evo_jax.algorithms.common.on_policy.critic import init_adam
from evo_jax.algorithms.common.on_policy.estimates import Estimators, estimate, init_networks
from evo_jax.algorithms.common.on_policy.ppo import clipped_update
from evo_jax.algorithms.common.policy import Policy
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import (
    ClipSettings,
    MultiplierSettings,
    OnPolicySettings,
)


@settings_class
class Settings(MultiplierSettings, ClipSettings, OnPolicySettings):
    """PPO with a Lagrange multiplier."""


class State(NamedTuple):
    """The policy, the critics, the policy's Adam state, and the Lagrange multiplier."""

    policy: Policy
    estimators: Estimators
    optimizer: optax.OptState
    multiplier: Multiplier


def init(key: jax.Array, spec: Spec, hyper: Any) -> State:
    """Return untrained networks, with the multiplier at `multiplier_init`.

    CUP and FOCOPS use this function too, so `hyper` may be their settings.
    """
    policy, estimators = init_networks(key, spec, hyper)
    multiplier = init_multiplier(hyper.multiplier_init)
    return State(policy, estimators, init_adam(policy.params), multiplier)


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Take an Adam step on the multiplier, then run PPO on the Lagrangian advantage."""
    critic_key, policy_key = jax.random.split(key)
    estimators, estimates = estimate(state.estimators, state.policy, batch, critic_key, hyper)
    violation = (estimates.mean_cost - hyper.cost_limit) / estimates.cost_unit
    multiplier = state.multiplier.updated(violation, hyper.multiplier_lr)
    advantage = multiplier.blend(estimates)
    policy, optimizer, metrics = clipped_update(
        state.policy, state.optimizer, estimates.samples, advantage, policy_key, hyper
    )
    metrics |= estimates.metrics | {"multiplier": multiplier.value}
    return State(policy, estimators, optimizer, multiplier), metrics
