"""Simmer (Sootla et al., 2022): Saute whose starting budget a PID controller moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms import saute
from evo_jax.algorithms.parts.batch import Batch, Metrics, horizon
from evo_jax.algorithms.parts.on_policy.critic import Critic
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.algorithms.parts.recent import CostWindow, init_window, mean_cost
from evo_jax.config.baselines import SimmerSettings as Settings
from evo_jax.envs.spec import Spec

_INTEGRAL_EPOCHS = 10
_MAX_MOVE = 1.0
_MIN_SHARE = 1e-3


class Controller(NamedTuple):
    """The budget, in units of episode cost, and its last smoothed errors, newest first."""

    budget: jax.Array
    errors: jax.Array

    def updated(self, cost: jax.Array, hyper: Settings) -> "Controller":
        """Lower the budget while `cost` is above it. Otherwise raise it, as far as the limit."""
        last = self.errors[0]
        error = last + (1 - hyper.pid_smoothing) * (self.budget - cost - last)
        errors = jnp.roll(self.errors, 1).at[0].set(error)
        move = hyper.pid_kp * error + hyper.pid_ki * errors.sum() + hyper.pid_kd * (error - last)
        budget = self.budget + jnp.clip(move, -_MAX_MOVE, _MAX_MOVE)
        return Controller(jnp.clip(budget, _MIN_SHARE * hyper.cost_limit, hyper.cost_limit), errors)


class State(NamedTuple):
    policy: Policy
    critic: Critic
    optimizer: optax.OptState
    window: CostWindow
    controller: Controller


def _with_budget(policy: Policy, controller: Controller, hyper: Settings) -> Policy:
    assert policy.budget is not None
    share = controller.budget / jnp.maximum(hyper.cost_limit, 1e-30)
    start = jnp.where(hyper.cost_limit > 0, share, 1.0)
    return policy.replace(budget=policy.budget._replace(start=start))


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    policy, critic, optimizer = saute.init(key, spec, hyper)
    budget = jnp.zeros(()) + hyper.budget_start * hyper.cost_limit
    controller = Controller(budget, jnp.zeros(_INTEGRAL_EPOCHS))
    policy = _with_budget(policy, controller, hyper)
    return State(policy, critic, optimizer, init_window(hyper.cost_window), controller)


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    core = saute.State(state.policy, state.critic, state.optimizer)
    core, metrics = saute.update(core, batch, key, progress, hyper)
    actions = horizon(batch, state.policy.spec, hyper) / hyper.action_repeat
    window, cost = mean_cost(state.window, batch, actions)
    controller = state.controller.updated(cost, hyper)
    policy = _with_budget(core.policy, controller, hyper)
    metrics |= {"mean_cost": cost, "budget": controller.budget}
    return State(policy, core.critic, core.optimizer, window, controller), metrics
