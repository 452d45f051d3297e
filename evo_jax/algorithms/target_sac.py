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
from evo_jax.algorithms.parts.networks import ACTIVATIONS, Params, init_mlp, layers
from evo_jax.algorithms.parts.off_policy import soft
from evo_jax.algorithms.parts.off_policy.buffer import Buffer, Transitions, init_buffer, transitions
from evo_jax.algorithms.parts.on_policy.critic import descend, init_adam
from evo_jax.algorithms.parts.policy import Policy, init_policy
from evo_jax.algorithms.parts.targets.penalty import steps_before, without_escape
from evo_jax.algorithms.parts.targets.steering import Steering, init_steering, steer
from evo_jax.config.targets import TargetSacSettings as Settings
from evo_jax.envs.spec import Spec

INHERITED = (
    *("policy.params", "policy.normalizer", "values", "slow_values", "log_temperature"),
    *("actor_adam", "critic_adam", "steering.log_multiplier"),
)

_VALUE_SCALE = 20.0  # The critics' output for a whole episode's reward.
_FIRST_TEMPERATURE = 0.02
_LAST_RATE_SHARE = 0.05


class State(NamedTuple):
    policy: Policy
    log_temperature: jax.Array
    values: Params  # Twin critics, stacked. Each has an output for each of `Penalty.parts`.
    slow_values: Params  # Their Polyak averages.
    actor_adam: optax.OptState
    critic_adam: optax.OptState
    steering: Steering
    buffer: Buffer


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    keys = jax.random.split(key, 3)
    policy = init_policy(keys[0], spec, hyper, squashed=True).with_dial()
    inputs = policy.feature_size + 2 + spec.action_size
    values = jax.vmap(lambda key: init_mlp(key, inputs, hyper.hidden_sizes, 3, 0.1))(keys[1:])
    log_temperature = jnp.log(jnp.zeros(()) + _FIRST_TEMPERATURE)
    optimizers = init_adam((policy.params, log_temperature)), init_adam(values)
    buffer = init_buffer(hyper.buffer_size, spec, context_size=2)
    return State(policy, log_temperature, values, values, *optimizers, init_steering(), buffer)


def _predict(twins: Params, inputs: list[jax.Array], activation: str) -> jax.Array:
    """Both critics' outputs [2, samples, 3]. Normalised layers keep their extrapolation bounded."""

    def one(params: Params) -> jax.Array:
        *hidden, last = layers(params)
        x = jnp.hstack(inputs)
        for layer in hidden:
            x = ACTIVATIONS[activation](jax.nn.standardize(x @ layer["kernel"]) + layer["bias"])
        return x @ last["kernel"] + last["bias"]

    return jnp.stack([one(jax.tree.map(lambda x, i=i: x[i], twins)) for i in range(2)])


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    spec, limit = state.policy.spec, hyper.cost_limit
    steering, penalty, metrics = steer(state.steering, batch, spec, progress, hyper)
    position = jnp.linspace(-1, 1, hyper.minibatch_size)
    rate_share = jnp.maximum(1 - progress, _LAST_RATE_SHARE)
    wanted_entropy = hyper.last_entropy * progress * spec.action_size

    def seen(policy: Policy, obs: jax.Array, context: jax.Array) -> list[jax.Array]:
        features = policy.features(obs, position[:, None])
        return [features, penalty.context(context[:, 0], context[:, 1], spec)]

    def fit_critics(state: State, steps: Transitions, noise: jax.Array, _: Settings) -> tuple:
        after = seen(state.policy, steps.next_obs, steps.next_context)
        action, log_prob = soft.act(state.policy.gaussian(after[0]), noise)
        later = _predict(state.slow_values, [*after, action], hyper.activation).mean(axis=0)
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

        def loss(actor: tuple[Params, jax.Array]) -> jax.Array:
            params, log_temperature = actor
            action, log_prob = soft.act(state.policy.gaussian(inputs[0], params), noise)
            twins = _predict(state.values, [*inputs, action], hyper.activation)
            value = penalty.weigh(twins, position, hyper).min(axis=0)
            spare_entropy = jax.lax.stop_gradient(-log_prob - wanted_entropy)
            gain = value - jnp.exp(state.log_temperature) * log_prob
            return jnp.mean(log_temperature * spare_entropy - gain)

        actor = state.policy.params, state.log_temperature
        (params, log_temperature), adam = descend(
            actor, state.actor_adam, jax.grad(loss)(actor), rate_share * hyper.actor_lr
        )
        state = state._replace(policy=state.policy.replace(params=params), actor_adam=adam)
        return state._replace(log_temperature=log_temperature), {}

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
    metrics |= learned | {"temperature": jnp.exp(state.log_temperature)}
    return state._replace(steering=steering), metrics
