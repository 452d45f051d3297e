"""A violation target's own learner: clipped steps on reward less cost, at a steered price."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.parts.batch import Batch, Metrics, flat, horizon, minibatches
from evo_jax.algorithms.parts.networks import Params, apply_mlp
from evo_jax.algorithms.parts.on_policy.critic import Critic, advantages, init_critic, standardize
from evo_jax.algorithms.parts.on_policy.estimates import view
from evo_jax.algorithms.parts.on_policy.ppo import clipped_loss
from evo_jax.algorithms.parts.policy import LOG_STD_RANGE, Policy, init_policy
from evo_jax.algorithms.parts.sharing import shared_gradient
from evo_jax.algorithms.targets.steering import Steering, SteeringSettings, init_steering, steer
from evo_jax.config.hyper import Hyper
from evo_jax.config.values import (
    COUNT,
    NON_NEGATIVE,
    OPEN_UNIT,
    POSITIVE,
    UNIT,
    setting,
    switch,
)
from evo_jax.envs.protocol import Spec
from evo_jax.violations import violates

_ADAM = optax.flatten(optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99)))


class RetrySettings:
    retry_starts: bool = setting(False, switch, "Play a start that violated again, unreported.")


class Settings(RetrySettings, SteeringSettings):
    actor_lr: float = setting(2e-3, POSITIVE, "Adam's first rate for the policy. It falls to 0.")
    clip_ratio: float = setting(0.2, OPEN_UNIT, "PPO's clipping range.")
    policy_passes: int = setting(2, COUNT, "Passes of the policy and the critic over a batch.")
    gae_lambda: float = setting(0.9, UNIT, "GAE's lambda.")
    initial_std: float = setting(0.6, POSITIVE, "The policy's first deviation.")
    entropy_bonus: float = setting(0.02, NON_NEGATIVE, "Weight of the policy's entropy.")
    action_penalty: float = setting(0.003, NON_NEGATIVE, "Weight of the mean action's square.")
    hidden_sizes, retry_starts = (64, 64, 64), True
    target_learner, activation, num_envs, minibatch_size, critic_lr = (
        "clipped",
        "silu",
        160,
        500,
        2e-3,
    )
    action_repeat = symmetry = None  # Chosen to suit the task.


class State(NamedTuple):
    policy: Policy
    critic: Critic
    optimizer: optax.OptState  # One for both networks, whose gradient is clipped together.
    steering: Steering


def init(key: jax.Array, spec: Spec, hyper: Hyper) -> State:
    policy_key, critic_key = jax.random.split(key)
    policy = init_policy(policy_key, spec, hyper)
    critic = init_critic(critic_key, policy.feature_size, hyper)._replace(optimizer=())
    return State(policy, critic, _ADAM.init((policy.params, critic.params)), init_steering())


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Hyper
) -> tuple[State, Metrics]:
    policy, samples, left = state.policy, view(state.policy, batch), 1 - progress
    actions = horizon(batch, policy.spec, hyper) / hyper.action_repeat
    steering, price, metrics = steer(state.steering, batch, actions, progress, hyper)
    signal = batch.reward - price * batch.cost
    advantage, targets = advantages(state.critic, policy, samples.features, signal, batch, hyper)
    critic = state.critic.rescaled(targets)
    advantage, targets = standardize(advantage), (targets - critic.shift) / critic.scale

    def loss(params: tuple[Params, Params], rows: jax.Array) -> jax.Array:
        features = samples.features[rows]
        new = policy.gaussian(features, params[0])
        ratio = jnp.exp(new.log_prob(samples.action[rows]) - samples.log_prob[rows])
        errors = apply_mlp(params[1], features, hyper.activation)[:, 0] - targets[rows]
        # The penalty holds the mean near its bounds, beyond which no noise changes the action.
        return (
            clipped_loss(ratio, advantage[rows], hyper.clip_ratio)
            + hyper.action_penalty * jnp.mean(new.mean**2)
            - hyper.entropy_bonus * new.log_std.mean()
            + jnp.mean(errors**2) / 2
        )

    def step(carry: tuple, rows: jax.Array) -> tuple[tuple, None]:
        direction, optimizer = _ADAM.update(shared_gradient(loss, carry[0], rows), carry[1])
        params = tuple(
            optax.tree.add_scale(old, -left * rate, change)
            for old, rate, change in zip(carry[0], rates, direction, strict=True)
        )
        return (params, optimizer), None

    rates = hyper.actor_lr, hyper.critic_lr
    rows = flat(minibatches(key, len(targets), hyper.minibatch_size, hyper.policy_passes))
    first = (policy.params, critic.params), state.optimizer
    ((params, values), optimizer), _ = jax.lax.scan(step, first, rows)
    params["log_std"] = jnp.clip(params["log_std"], *LOG_STD_RANGE)
    state = State(
        policy.replace(params=params), critic._replace(params=values), optimizer, steering
    )
    retried = batch.done & ~batch.finished & violates(batch.episode_cost, hyper.cost_limit)
    metrics["unreported_violations"] = retried.sum()
    return state, metrics | {"std": jnp.exp(params["log_std"]).mean()}
