"""PID-Lagrangian (Stooke et al., 2020): PPO whose multiplier a PID controller sets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.parts.batch import Batch, Metrics
from evo_jax.algorithms.parts.multiplier import (
    blend,
)
from evo_jax.algorithms.parts.on_policy.critic import init_adam
from evo_jax.algorithms.parts.on_policy.estimates import (
    Estimators,
    estimate,
    init_networks,
)
from evo_jax.algorithms.parts.on_policy.ppo import (
    clipped_update,
)
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.config.baselines import PidLagSettings as Settings
from evo_jax.envs.spec import Spec

_DERIVATIVE_EPOCHS = 10


class Controller(NamedTuple):
    integral: jax.Array
    error: jax.Array  # Smoothed.
    costs: jax.Array  # Smoothed, newest first.

    def updated(self, cost: jax.Array, hyper: Settings) -> tuple["Controller", jax.Array]:
        """λ = max(0, Kp · error + I + Kd · D), where D is the cost's rise, if any."""
        excess, rate = cost - hyper.cost_limit, 1 - hyper.pid_smoothing
        integral = jnp.maximum(self.integral + hyper.pid_ki * excess, 0.0)
        error = self.error + rate * (excess - self.error)
        smoothed = self.costs[0] + rate * (cost - self.costs[0])
        rise = jnp.maximum(smoothed - self.costs[-1], 0.0)
        multiplier = jnp.maximum(hyper.pid_kp * error + integral + hyper.pid_kd * rise, 0.0)
        return Controller(integral, error, jnp.roll(self.costs, 1).at[0].set(smoothed)), multiplier


class State(NamedTuple):
    policy: Policy
    estimators: Estimators
    optimizer: optax.OptState
    controller: Controller


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    controller = Controller(jnp.zeros(()), jnp.zeros(()), jnp.zeros(_DERIVATIVE_EPOCHS))
    policy, estimators = init_networks(key, spec, hyper)
    return State(policy, estimators, init_adam(policy.params), controller)


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    critic_key, policy_key = jax.random.split(key)
    estimators, estimates = estimate(state.estimators, state.policy, batch, critic_key, hyper)
    controller, multiplier = state.controller.updated(estimates.mean_cost, hyper)
    policy, optimizer, metrics = clipped_update(
        state.policy,
        state.optimizer,
        estimates.samples,
        blend(estimates, multiplier),
        policy_key,
        hyper,
    )
    metrics |= estimates.metrics | {"multiplier": multiplier}
    return State(policy, estimators, optimizer, controller), metrics
