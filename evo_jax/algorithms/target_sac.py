"""`target_sac`: soft actor-critic that trains a range of policies for a violation target.

It is our own method, for runs with few episodes. It shares its penalty, its steering and its dial
with `target_ppo`. The critics predict reward, cost and the tail's penalty apart, so a change of
the multiplier acts at once. Each replayed step is given a new position on the dial.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.parts.batch import Batch, Metrics
from evo_jax.algorithms.parts.networks import Params, apply_mlp, init_mlp
from evo_jax.algorithms.parts.off_policy import soft
from evo_jax.algorithms.parts.off_policy.buffer import Buffer, Transitions, init_buffer, transitions
from evo_jax.algorithms.parts.on_policy.critic import descend, init_adam
from evo_jax.algorithms.parts.policy import Policy, init_policy
from evo_jax.algorithms.parts.targets.penalty import steps_before, without_escape
from evo_jax.algorithms.parts.targets.steering import Steering, init_steering, steer
from evo_jax.config.targets import TargetSacSettings as Settings
from evo_jax.envs.spec import Spec

INHERITED = (
    *("policy.params", "policy.normalizer", "values", "slow_values"),
    *("actor_adam", "critic_adam", "steering.log_multiplier"),
)

_VALUE_SCALE = 20.0  # The critics' output for a whole episode's reward.
_LAST_RATE_SHARE = 0.05


class State(NamedTuple):
    policy: Policy
    values: (
        Params  # Three networks, stacked: twins for the reward, and one for the penalty's parts.
    )
    slow_values: Params  # Their Polyak averages.
    actor_adam: optax.OptState
    critic_adam: optax.OptState
    steering: Steering
    buffer: Buffer


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    keys = jax.random.split(key, 4)
    policy = init_policy(keys[0], spec, hyper, squashed=True).with_dial()
    inputs = policy.feature_size + 2 + spec.action_size
    values = jax.vmap(lambda key: init_mlp(key, inputs, hyper.hidden_sizes, 2, 0.1))(keys[1:])
    optimizers = init_adam(policy.params), init_adam(values)
    buffer = init_buffer(hyper.buffer_size, spec, context_size=2)
    return State(policy, values, values, *optimizers, init_steering(hyper), buffer)


def _predict(values: Params, inputs: list[jax.Array], activation: str) -> jax.Array:
    """The values of `Penalty.parts` by each of the reward's twins, [2, samples, 3].

    The costs have a network of their own. In a shared one, their errors drown the reward's.
    """
    joined = jnp.hstack(inputs)
    *twins, costs = jax.vmap(lambda params: apply_mlp(params, joined, activation))(values)
    return jnp.stack([jnp.hstack([reward[:, :1], costs]) for reward in twins])


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    spec, limit = state.policy.spec, hyper.cost_limit
    steering, penalty, metrics = steer(state.steering, batch, spec, progress, hyper)
    position = jnp.linspace(-1, 1, hyper.minibatch_size)
    rate_share = jnp.maximum(1 - progress, _LAST_RATE_SHARE)
    temperature = hyper.temperature * _VALUE_SCALE * hyper.action_repeat / penalty.episode_steps

    def seen(policy: Policy, obs: jax.Array, context: jax.Array) -> list[jax.Array]:
        features = policy.features(obs, position[:, None])
        return [features, penalty.context(context[:, 0], context[:, 1], spec)]

    def fit_critics(state: State, steps: Transitions, noise: jax.Array, _: Settings) -> tuple:
        after = seen(state.policy, steps.next_obs, steps.next_context)
        action, log_prob = soft.act(state.policy.gaussian(after[0]), noise)
        later = _predict(state.slow_values, [*after, action], hyper.activation).min(axis=0)
        parts = penalty.parts(steps.reward, steps.context[:, 0], steps.next_context[:, 0], limit)
        wanted = _VALUE_SCALE * parts + steps.discount[:, None] * later
        inputs = [*seen(state.policy, steps.obs, steps.context), jnp.tanh(steps.action)]

        def loss(values: Params) -> jax.Array:
            return jnp.mean((_predict(values, inputs, hyper.activation) - wanted) ** 2)

        error, gradient = jax.value_and_grad(loss)(state.values)
        values, adam = descend(
            state.values, state.critic_adam, gradient, rate_share * hyper.critic_lr
        )
        slow = optax.incremental_update(values, state.slow_values, hyper.target_rate)
        state = state._replace(values=values, slow_values=slow, critic_adam=adam)
        return state, {"value_loss": error, "entropy": -log_prob.mean()}

    def fit_actor(state: State, steps: Transitions, noise: jax.Array, _: Settings) -> tuple:
        inputs = seen(state.policy, steps.obs, steps.context)

        def loss(params: Params) -> jax.Array:
            action, log_prob = soft.act(state.policy.gaussian(inputs[0], params), noise)
            twins = _predict(state.values, [*inputs, action], hyper.activation)
            value = penalty.weigh(twins, position, hyper).min(axis=0)
            return jnp.mean(temperature * log_prob - value)

        params, rate = state.policy.params, rate_share * hyper.actor_lr
        params, adam = descend(params, state.actor_adam, jax.grad(loss)(params), rate)
        return state._replace(policy=state.policy.replace(params=params), actor_adam=adam), {}

    def extremity(steps: Transitions) -> jax.Array:
        """How far into the cost's tail a costly step lies, as a level from 0 to 1."""
        before, after = steps.context[..., 0], steps.next_context[..., 0]
        return (after > before) * jnp.minimum(after / penalty.cost_unit, 1.0)

    # The critics see the time, so the time limit is a true end of the episode.
    ended = batch._replace(reward=without_escape(batch, spec, hyper), terminated=batch.done)
    contexts = (
        jnp.dstack([batch.episode_cost - batch.cost, steps_before(batch, hyper)]),
        jnp.dstack([batch.episode_cost, batch.episode_length]),
    )
    new = transitions(ended, hyper.discount, hyper.target_steps, contexts)
    priority = extremity if hyper.prioritization else None
    state, learned = soft.replay(state, new, key, hyper, fit_critics, fit_actor, priority)
    return state._replace(steering=steering), metrics | learned
