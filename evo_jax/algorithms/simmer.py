"""Simmer (Sootla et al., 2022): Saute, with a PID controller that sets the initial budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from evo_jax.algorithms import saute
from evo_jax.algorithms.common.batch import Batch, Metrics, cost_unit, horizon
from evo_jax.algorithms.common.on_policy.critic import Critic
from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.common.recent import CostWindow, init_window, mean_cost
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import WindowSettings
from evo_jax.settings.values import DISCOUNT, NON_NEGATIVE, Real, setting

_INTEGRAL_EPOCHS = 10
_MIN_BUDGET_FRACTION = 1e-3


@settings_class
class Settings(WindowSettings, saute.Settings):
    """Saute with a PID-controlled budget."""

    budget_start: float = setting(1.0, DISCOUNT, "Initial budget, as a share of the limit.")
    pid_kp: float = setting(5e-4, NON_NEGATIVE, "Proportional gain on the budget.")
    pid_ki: float = setting(1e-5, NON_NEGATIVE, "Integral gain on the budget.")
    pid_kd: float = setting(0.0, NON_NEGATIVE, "Derivative gain on the budget.")
    pid_smoothing: float = setting(0.995, Real(0, 1, "[)"), "Smoothing of the error.")


class BudgetState(NamedTuple):
    """The budget, in units of episode cost, and the recent smoothed errors, newest first."""

    budget: jax.Array
    errors: jax.Array

    def updated(self, cost: jax.Array, hyper: Settings, unit: ArrayLike = 1.0) -> "BudgetState":
        """Return the controller after an epoch whose mean episode cost is `cost`.

        The error is the budget minus the cost. So the budget falls while the cost exceeds it, and
        otherwise rises, up to the limit. It moves by at most one `unit` of cost.
        """
        last = self.errors[0]
        error = last + (1 - hyper.pid_smoothing) * (self.budget - cost - last)
        errors = jnp.roll(self.errors, 1).at[0].set(error)
        change = hyper.pid_kp * error + hyper.pid_ki * errors.sum() + hyper.pid_kd * (error - last)
        budget = self.budget + unit * jnp.clip(change / unit, -1.0, 1.0)
        budget = jnp.clip(budget, _MIN_BUDGET_FRACTION * hyper.cost_limit, hyper.cost_limit)
        return BudgetState(budget, errors)


class State(NamedTuple):
    """Saute's state, the costs of recent episodes, and the controller of the budget."""

    policy: Policy
    critic: Critic
    optimizer: optax.OptState
    window: CostWindow
    controller: BudgetState


def _with_budget(policy: Policy, controller: BudgetState, hyper: Settings) -> Policy:
    """Return `policy`, set to start each episode with the controller's budget."""
    assert policy.budget is not None
    share = controller.budget / jnp.maximum(hyper.cost_limit, 1e-30)
    start = jnp.where(hyper.cost_limit > 0, share, 1.0)
    return policy.replace(budget=policy.budget._replace(start=start))


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return Saute's initial state, with a budget of `budget_start` times the limit."""
    policy, critic, optimizer = saute.init(key, spec, hyper)
    budget = jnp.zeros(()) + hyper.budget_start * hyper.cost_limit
    controller = BudgetState(budget, jnp.zeros(_INTEGRAL_EPOCHS))
    policy = _with_budget(policy, controller, hyper)
    return State(policy, critic, optimizer, init_window(hyper.cost_window), controller)


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Run Saute's update, then adjust the initial budget from the mean episode cost."""
    saute_state = saute.State(state.policy, state.critic, state.optimizer)
    saute_state, metrics = saute.update(saute_state, batch, key, progress, hyper)
    actions = horizon(batch, state.policy.spec, hyper) / hyper.action_repeat
    window, cost = mean_cost(state.window, batch, actions)
    controller = state.controller.updated(cost, hyper, cost_unit(batch))
    policy = _with_budget(saute_state.policy, controller, hyper)
    metrics |= {"mean_cost": cost, "budget": controller.budget}
    return State(policy, saute_state.critic, saute_state.optimizer, window, controller), metrics
