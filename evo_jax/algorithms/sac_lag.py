"""SAC-Lagrangian (Ha et al., 2020): soft actor-critic with a critic and a multiplier for cost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.common.batch import Batch, Metrics, cost_unit, horizon
from evo_jax.algorithms.common.multiplier import Multiplier, init_multiplier
from evo_jax.algorithms.common.networks import Params
from evo_jax.algorithms.common.off_policy import soft
from evo_jax.algorithms.common.off_policy.buffer import (
    Buffer,
    Transitions,
    init_buffer,
    transitions,
)
from evo_jax.algorithms.common.on_policy.critic import descend, init_adam
from evo_jax.algorithms.common.policy import Policy, init_policy
from evo_jax.algorithms.common.recent import CostWindow, init_window, mean_cost
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import MultiplierSettings, SoftSettings, WindowSettings
from evo_jax.settings.values import POSITIVE, setting


@settings_class
class Settings(WindowSettings, SoftSettings, MultiplierSettings):
    """Off-policy SAC with a Lagrange multiplier."""

    temperature: float = setting(0.004, POSITIVE, "Weight (alpha) of the policy's entropy.")
    # A multiplier that overshoots makes the policy exploit the cost critic's errors.
    multiplier_init: float = 0.17
    multiplier_lr: float = 0.002
    activation: str = "relu"
    buffer_size: int = 1_000_000
    target_steps: int = 20


class State(NamedTuple):
    """The actor and critics, the multiplier, recent episode costs, and the replay buffer."""

    policy: Policy
    critics: Params  # Two for reward and one for cost, stacked.
    targets: Params  # The target networks: moving averages of the critics.
    actor_optimizer: optax.OptState
    critic_optimizer: optax.OptState
    multiplier: Multiplier
    window: CostWindow
    buffer: Buffer


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return a tanh-squashed policy, three critics and their targets, and an empty buffer."""
    keys = jax.random.split(key, 4)
    policy = init_policy(keys[0], spec, hyper, squashed=True)
    critics = soft.init_critics(keys[1:], spec, hyper)
    return State(
        policy,
        critics,
        critics,
        init_adam(policy.params),
        init_adam(critics),
        init_multiplier(hyper.multiplier_init),
        init_window(hyper.cost_window),
        init_buffer(hyper.buffer_size, spec),
    )


def actor_loss(
    values: jax.Array, log_prob: jax.Array, multiplier: jax.Array, hyper: Settings
) -> jax.Array:
    """Return the mean of (α log π - min(Q1, Q2) + λ Qc) / (1 + λ).

    `values` [3, samples] holds Q1, Q2 and Qc, and `log_prob` [samples] is log π. α is
    `temperature`, and λ is `multiplier`.
    """
    per_sample = hyper.temperature * log_prob - values[:2].min(axis=0) + multiplier * values[2]
    return per_sample.mean() / (1 + multiplier)


def _fit_critics(
    state: State, steps: Transitions, noise: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Take one Adam step on the critics' temporal-difference error, and update their targets."""
    features, next_features = map(state.policy.features, (steps.obs, steps.next_obs))
    action, log_prob = soft.act(state.policy.gaussian(next_features), noise)
    next_values = soft.outputs(state.targets, next_features, action, hyper.activation)
    soft_value = next_values[:2].min(axis=0) - hyper.temperature * log_prob
    reward = steps.reward + steps.discount * soft_value
    td_targets = jnp.stack([reward, reward, steps.cost + steps.discount * next_values[2]])

    def loss(critics: Params) -> jax.Array:
        values = soft.outputs(critics, features, jnp.tanh(steps.action), hyper.activation)
        return jnp.mean((values - td_targets) ** 2)

    error, gradient = jax.value_and_grad(loss)(state.critics)
    critics, optimizer = descend(state.critics, state.critic_optimizer, gradient, hyper.critic_lr)
    targets = optax.incremental_update(critics, state.targets, hyper.target_rate)
    state = state._replace(critics=critics, targets=targets, critic_optimizer=optimizer)
    return state, {"value_loss": error, "entropy": -log_prob.mean()}


def _fit_actor(
    state: State, steps: Transitions, noise: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Take one Adam step on `actor_loss`."""
    policy, features = state.policy, state.policy.features(steps.obs)

    def loss(params: Params) -> jax.Array:
        action, log_prob = soft.act(policy.gaussian(features, params), noise)
        values = soft.outputs(state.critics, features, action, hyper.activation)
        return actor_loss(values, log_prob, state.multiplier.value, hyper)

    gradient = jax.grad(loss)(policy.params)
    params, optimizer = descend(policy.params, state.actor_optimizer, gradient, hyper.actor_lr)
    return state._replace(policy=policy.replace(params=params), actor_optimizer=optimizer), {}


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Add the batch to the buffer and train on replayed steps, then update the multiplier.

    The multiplier follows the measured mean cost of recent episodes, not the cost critic.
    """
    unit = cost_unit(batch)
    new = transitions(batch._replace(cost=batch.cost / unit), hyper.discount, hyper.target_steps)
    state, metrics = soft.replay(state, new, key, hyper, _fit_critics, _fit_actor)
    actions = horizon(batch, state.policy.spec, hyper) / hyper.action_repeat
    window, cost = mean_cost(state.window, batch, actions)
    multiplier = state.multiplier.updated((cost - hyper.cost_limit) / unit, hyper.multiplier_lr)
    metrics |= {"mean_cost": cost, "multiplier": multiplier.value}
    return state._replace(window=window, multiplier=multiplier), metrics
