"""Saute (Sootla et al., 2022): PPO that observes its remaining cost budget.

Once an episode has used up its budget, a fixed `unsafe_reward` replaces the task's reward.
With OmniSafe's general settings (--preset=paper), Saute and Simmer learn to move little.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from evo_jax.algorithms import ppo
from evo_jax.algorithms.common.batch import Batch, Metrics, discounted_limit, first_horizon, horizon
from evo_jax.algorithms.common.budget import Budget
from evo_jax.algorithms.common.on_policy.critic import (
    Critic,
    advantages_and_fit,
    init_adam,
    init_critic,
    standardize,
)
from evo_jax.algorithms.common.on_policy.estimates import view
from evo_jax.algorithms.common.on_policy.ppo import clipped_update
from evo_jax.algorithms.common.policy import Policy, init_policy
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.values import (
    DISCOUNT,
    Real,
    setting,
)

# Costs are divided by the budget. With this floor, any cost uses up the budget if the limit is 0.
_SMALLEST_BUDGET = 1e-20


@settings_class
class Settings(ppo.Settings):
    """PPO that observes its remaining cost budget."""

    budget_gamma: float = setting(0.9999, DISCOUNT, "Discount factor of the safety budget.")
    unsafe_reward: float = setting(-0.2, Real(), "Reward for each step once the budget is spent.")
    critic_passes: int = 2


class State(NamedTuple):
    """PPO's state. The policy holds the budget's parameters, and there is no cost critic."""

    policy: Policy
    critic: Critic
    optimizer: optax.OptState


def _budget_size(steps: ArrayLike, hyper: Settings) -> jax.Array:
    """Return the discounted cost budget for an episode of `steps` steps."""
    size = discounted_limit(hyper.cost_limit, hyper.budget_gamma, steps)
    return jnp.maximum(size, _SMALLEST_BUDGET)


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return an untrained critic, and a policy that starts each episode with a full budget."""
    one = jnp.ones(())
    budget = Budget(one, _budget_size(first_horizon(spec, hyper), hyper), one * hyper.budget_gamma)
    policy_key, critic_key = jax.random.split(key)
    policy = init_policy(policy_key, spec, hyper, budget)
    critic = init_critic(critic_key, policy.feature_size, hyper)
    return State(policy, critic, init_adam(policy.params))


def shaped_reward(batch: Batch, hyper: Settings) -> jax.Array:
    """Return the rewards [time, environments], with `unsafe_reward` where no budget is left."""
    unsafe = hyper.unsafe_reward * hyper.action_repeat
    # A step that diverges ends its episode, so it is charged all future unsafe rewards at once.
    future_unsafe = jnp.minimum(unsafe, 0.0) / jnp.maximum(1 - hyper.discount, 1e-7)
    reward = jnp.where(batch.next_carry[..., 0] > 0, batch.reward, unsafe)
    return jnp.where(batch.diverged, batch.reward + future_unsafe, reward)


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Run PPO on the shaped reward, then resize the budget for the measured episode length."""
    critic_key, policy_key = jax.random.split(key)
    samples, reward = view(state.policy, batch), shaped_reward(batch, hyper)
    critic, advantage, fit = advantages_and_fit(
        state.critic, state.policy, samples.features, reward, batch, critic_key, hyper
    )
    policy, optimizer, metrics = clipped_update(
        state.policy, state.optimizer, samples, standardize(advantage), policy_key, hyper
    )
    assert policy.budget is not None
    measured = _budget_size(horizon(batch, policy.spec, hyper), hyper)
    size = jnp.where(batch.finished.any(), measured, policy.budget.size)
    policy = policy.replace(budget=policy.budget._replace(size=size))
    metrics["spent_share"] = jnp.mean(batch.next_carry <= 0)
    return State(policy, critic, optimizer), metrics | fit
