"""`target_sac`: soft actor-critic that trains a range of policies for a violation target.

It is our own method, for runs with few episodes. It shares its penalty, its steering and its dial
with `target_ppo`. The critics predict reward, cost and the tail's penalty apart, so a change of
the multiplier acts at once. Each replayed step is given a new position on the dial.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.common.batch import Batch, Metrics
from evo_jax.algorithms.common.networks import Params, apply_mlp, init_mlp
from evo_jax.algorithms.common.off_policy import soft
from evo_jax.algorithms.common.off_policy.buffer import (
    Buffer,
    Transitions,
    init_buffer,
    transitions,
)
from evo_jax.algorithms.common.on_policy.critic import descend, init_adam
from evo_jax.algorithms.common.policy import Policy, init_policy
from evo_jax.algorithms.targets.penalty import crashes, reward_after_crash, steps_before
from evo_jax.algorithms.targets.steering import Steering, init_steering, steer
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import (
    SoftSettings,
)
from evo_jax.settings.targets import DialSettings, EpochSizes
from evo_jax.settings.values import (
    COUNT,
    setting,
    switch,
)
from evo_jax.violations import violates

INHERITED = (
    *("policy.params", "policy.normalizer", "values", "slow_values"),
    *("actor_adam", "critic_adam", "log_temperature", "steering.log_multiplier"),
)

_VALUE_SCALE = 20.0  # The critics' output for a whole episode's reward.
_SMALL_COST = 0.3  # Under about this output, a cost's value is learned on a logarithmic scale.
_LAST_RATE_SHARE = 0.05
# The entropy to keep for each entry of an action, in nats. Uniform noise has 0.69.
_FIRST_ENTROPY, _LAST_ENTROPY = 0.0, -1.5
# The temperature is a share of an action's usual reward. Its logarithm follows the entropy's error.
_FIRST_TEMPERATURE, _TEMPERATURE_RATE, _LOG_TEMPERATURE_RANGE = 0.04, 1e-3, (-10.0, 4.0)
_UPDATES = 100_000  # What a run should have, before it takes more steps for each.


@settings_class
class Settings(DialSettings, SoftSettings):
    """Off-policy SAC with a penalty on the cost's tail, for a violation target in few episodes."""

    buffer_size: int = setting(
        None, COUNT, "Transitions in the replay buffer. Default: the whole run's, up to a million."
    )
    steps_per_update: int = setting(
        None, COUNT, "Steps for each gradient update. Default: 1 to 4 actions, by the run's length."
    )
    prioritization: bool = setting(False, switch, "Replay steps in the cost's tail more often.")
    actor_lr: float = 1e-3
    target_steps: int = 4
    dial_width: float = 0.3
    # It learns so fast that a firm early penalty would stop it before it has found the reward.
    multiplier_init: float = 0.05
    first_aim: float = 1.0
    # Its critics learn a penalty on all cost far sooner than one on the tail.
    linear_share: float = 3.0

    def sized_for(self, total_steps: int, episode_steps: int, runs_on: str) -> dict[str, Any]:
        sizes = self._sizes(total_steps, episode_steps, EpochSizes(8, 800))
        actions = total_steps // self.action_repeat
        whole_run = max(min(actions, 10**6), sizes["steps_per_epoch"])
        usual_steps = self.action_repeat * min(max(actions // _UPDATES, 1), 4)
        return sizes | {
            "buffer_size": self.buffer_size or whole_run,
            "steps_per_update": self.steps_per_update or usual_steps,
        }


class State(NamedTuple):
    policy: Policy
    values: Params  # Three networks, stacked: twins for the reward, and one for the costs.
    slow_values: Params  # Their Polyak averages.
    actor_adam: optax.OptState
    critic_adam: optax.OptState
    log_temperature: jax.Array
    steering: Steering
    buffer: Buffer


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    keys = jax.random.split(key, 4)
    policy = init_policy(keys[0], spec, hyper, squashed=True).with_dial()
    inputs = policy.feature_size + 2 + spec.action_size
    values = jax.vmap(lambda key: init_mlp(key, inputs, hyper.hidden_sizes, 2, 0.1))(keys[1:])
    optimizers = init_adam(policy.params), init_adam(values)
    buffer = init_buffer(hyper.buffer_size, spec, context_size=2)
    log_temperature = jnp.zeros(()) + jnp.log(_FIRST_TEMPERATURE)
    return State(policy, values, values, *optimizers, log_temperature, init_steering(hyper), buffer)


def _outputs(values: Params, inputs: list[jax.Array], activation: str) -> jax.Array:
    """The outputs for `Penalty.parts` by each of the reward's twins, [2, samples, 3].

    The costs have a network of their own. In a shared one, their errors drown the reward's.
    """
    joined = jnp.hstack(inputs)
    *twins, costs = jax.vmap(lambda params: apply_mlp(params, joined, activation))(values)
    return jnp.stack([jnp.hstack([reward[:, :1], costs]) for reward in twins])


def _values(outputs: jax.Array) -> jax.Array:
    """The values [..., 3] that `outputs` stand for. Those of the costs are never negative.

    Most states have next to no cost ahead. A linear output's errors there would steer the policy.
    """
    costs = _SMALL_COST * jax.nn.softplus(outputs[..., 1:] - 1)
    return jnp.concatenate([outputs[..., :1], costs], axis=-1)


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    spec, limit = state.policy.spec, hyper.cost_limit
    steering, penalty, metrics = steer(state.steering, batch, spec, progress, hyper)
    position = jnp.linspace(-1, 1, hyper.minibatch_size)
    rate_share = jnp.maximum(1 - progress, _LAST_RATE_SHARE)
    usual_reward = _VALUE_SCALE * hyper.action_repeat / penalty.episode_steps
    wanted_entropy = _FIRST_ENTROPY + (_LAST_ENTROPY - _FIRST_ENTROPY) * progress**2

    def seen(policy: Policy, obs: jax.Array, context: jax.Array) -> list[jax.Array]:
        features = policy.features(obs, position[:, None])
        return [features, penalty.context(context[:, 0], context[:, 1], spec)]

    def fit_critics(state: State, steps: Transitions, noise: jax.Array, _: Settings) -> tuple:
        after = seen(state.policy, steps.next_obs, steps.next_context)
        action = soft.act(state.policy.gaussian(after[0]), noise)[0]
        later = _values(_outputs(state.slow_values, [*after, action], hyper.activation)).min(axis=0)
        cost, length = steps.next_context.T
        crashed = (steps.discount == 0) & violates(cost, limit)
        reward = steps.reward + crashed * reward_after_crash(batch, length, spec, hyper)
        parts = penalty.parts(reward, steps.context[:, 0], cost, limit)
        wanted = _VALUE_SCALE * parts + steps.discount[:, None] * later
        wanted = jnp.maximum(wanted, jnp.array([-jnp.inf, 0.0, 0.0]))
        inputs = [*seen(state.policy, steps.obs, steps.context), jnp.tanh(steps.action)]

        def loss(values: Params) -> tuple[jax.Array, jax.Array]:
            """Its gradient is a squared error's without the softplus's slope, which can vanish."""
            outputs = _outputs(values, inputs, hyper.activation)
            errors = jax.lax.stop_gradient(_values(outputs) - wanted)
            return jnp.mean(errors * outputs), jnp.mean(errors**2)

        gradient, error = jax.grad(loss, has_aux=True)(state.values)
        values, adam = descend(
            state.values, state.critic_adam, gradient, rate_share * hyper.critic_lr
        )
        slow = optax.incremental_update(values, state.slow_values, hyper.target_rate)
        state = state._replace(values=values, slow_values=slow, critic_adam=adam)
        return state, {"value_loss": error}

    def fit_actor(state: State, steps: Transitions, noise: jax.Array, _: Settings) -> tuple:
        inputs = seen(state.policy, steps.obs, steps.context)
        temperature = jnp.exp(state.log_temperature)

        def loss(params: Params) -> tuple[jax.Array, jax.Array]:
            action, log_prob = soft.act(state.policy.gaussian(inputs[0], params), noise)
            twins = _values(_outputs(state.values, [*inputs, action], hyper.activation))
            value, entropy = penalty.weigh(twins, position, hyper).min(axis=0), -log_prob.mean()
            return -value.mean() - temperature * usual_reward * entropy, entropy

        gradient, entropy = jax.grad(loss, has_aux=True)(params := state.policy.params)
        params, adam = descend(params, state.actor_adam, gradient, rate_share * hyper.actor_lr)
        shortfall = jnp.clip(wanted_entropy - entropy / spec.action_size, -1, 1)
        log_temperature = state.log_temperature + _TEMPERATURE_RATE * shortfall
        state = state._replace(
            policy=state.policy.replace(params=params),
            actor_adam=adam,
            log_temperature=jnp.clip(log_temperature, *_LOG_TEMPERATURE_RANGE),
        )
        return state, {"entropy": entropy, "temperature": temperature}

    def extremity(steps: Transitions) -> jax.Array:
        """How far into the cost's tail a costly step lies, as a level from 0 to 1."""
        before, after = steps.context[..., 0], steps.next_context[..., 0]
        return (after > before) * jnp.minimum(after / penalty.cost_unit, 1.0)

    # The critics see the time, so the time limit is a true end of the episode.
    ended = batch._replace(terminated=batch.done)
    # The buffer does not say how an episode ended. So any end but a crash is stored as the time
    # limit, where no reward is added. No value is read from a context after an end.
    no_steps_left = batch.done & ~crashes(batch, limit)
    length = jnp.where(no_steps_left, spec.max_episode_steps, batch.episode_length)
    contexts = (
        jnp.dstack([batch.episode_cost - batch.cost, steps_before(batch, hyper)]),
        jnp.dstack([batch.episode_cost, length]),
    )
    new = transitions(ended, hyper.discount, hyper.target_steps, contexts)
    priority = extremity if hyper.prioritization else None
    state, learned = soft.replay(state, new, key, hyper, fit_critics, fit_actor, priority)
    return state._replace(steering=steering), metrics | learned
