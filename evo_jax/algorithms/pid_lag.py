"""PID-Lagrangian (Stooke et al., 2020): PPO whose multiplier a PID controller sets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms import ppo
from evo_jax.algorithms.common.batch import Batch, Metrics
from evo_jax.algorithms.common.multiplier import blend
from evo_jax.algorithms.common.on_policy.critic import init_adam
from evo_jax.algorithms.common.on_policy.estimates import (
    Estimators,
    estimate,
    init_networks,
)
from evo_jax.algorithms.common.on_policy.ppo import clipped_update
from evo_jax.algorithms.common.policy import Policy
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import OnPolicySettings
from evo_jax.settings.values import NON_NEGATIVE, Real, setting

_DERIVATIVE_EPOCHS = 10


@settings_class
class Settings(ppo.Settings, OnPolicySettings):
    """PPO with a PID-controlled multiplier."""

    pid_kp: float = setting(0.1, NON_NEGATIVE, "Proportional gain on the multiplier.")
    pid_ki: float = setting(0.01, NON_NEGATIVE, "Integral gain on the multiplier.")
    pid_kd: float = setting(0.01, NON_NEGATIVE, "Derivative gain on the multiplier.")
    pid_smoothing: float = setting(0.95, Real(0, 1, "[)"), "Smoothing of the error and the cost.")


class PidState(NamedTuple):
    """The state of the PID controller."""

    integral: jax.Array
    error: jax.Array  # A moving average of the mean cost minus the limit.
    costs: jax.Array  # A moving average of the mean cost, at recent epochs, newest first.

    def updated(self, cost: jax.Array, hyper: Settings) -> tuple["PidState", jax.Array]:
        """Return the next controller and the multiplier λ, given this epoch's mean episode `cost`.

        λ = max(0, Kp · error + integral + Kd · D), where D is the rise of the smoothed cost over
        the last 10 epochs, or 0 if it fell.
        """
        excess, step_size = cost - hyper.cost_limit, 1 - hyper.pid_smoothing
        integral = jnp.maximum(self.integral + hyper.pid_ki * excess, 0.0)
        error = self.error + step_size * (excess - self.error)
        smoothed = self.costs[0] + step_size * (cost - self.costs[0])
        rise = jnp.maximum(smoothed - self.costs[-1], 0.0)
        multiplier = jnp.maximum(hyper.pid_kp * error + integral + hyper.pid_kd * rise, 0.0)
        return PidState(integral, error, jnp.roll(self.costs, 1).at[0].set(smoothed)), multiplier


class State(NamedTuple):
    """The policy, the critics, the policy's Adam state, and the controller of the multiplier."""

    policy: Policy
    estimators: Estimators
    optimizer: optax.OptState
    controller: PidState


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return untrained networks, and a controller whose terms are all 0."""
    controller = PidState(jnp.zeros(()), jnp.zeros(()), jnp.zeros(_DERIVATIVE_EPOCHS))
    policy, estimators = init_networks(key, spec, hyper)
    return State(policy, estimators, init_adam(policy.params), controller)


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Set the multiplier by PID feedback, then run PPO on the Lagrangian advantage."""
    critic_key, policy_key = jax.random.split(key)
    estimators, estimates = estimate(state.estimators, state.policy, batch, critic_key, hyper)
    controller, multiplier = state.controller.updated(estimates.mean_cost, hyper)
    multiplier /= estimates.cost_unit  # The gains are for steps that cost 1.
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
