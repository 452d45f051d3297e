"""A state-value critic, and the advantages that it gives."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.parts.batch import Batch, Metrics, flat, minibatches
from evo_jax.algorithms.parts.networks import Params, apply_mlp, init_mlp
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.algorithms.parts.sharing import shared_gradient, shared_map
from evo_jax.config.parts import AdvantageSettings, CriticSettings

_ADAM = optax.flatten(optax.scale_by_adam())  # One kernel, and not three for each layer.
_STATISTICS_RATE = 0.1
_MIN_SCALE = 1e-2


def init_adam(params: Params) -> optax.OptState:
    """Adam's first state for `params`."""
    return _ADAM.init(params)


def descend(
    params: Params, optimizer: optax.OptState, gradient: Params, rate: float
) -> tuple[Params, optax.OptState]:
    """One step of Adam, whose learning `rate` may be a traced value."""
    direction, optimizer = _ADAM.update(gradient, optimizer)
    return jax.tree.map(lambda p, d: p - rate * d, params, direction), optimizer


def gae(
    reward: jax.Array,
    value: jax.Array,
    next_value: jax.Array,
    terminated: jax.Array,
    truncated: jax.Array,
    gamma: float,
    gae_lambda: float,
) -> jax.Array:
    """Generalised advantage estimates (Schulman et al., 2016), with time as the first axis.

    `next_value` is that of the observation before any restart. It is used at a time limit, and
    never at a termination.
    """
    chex.assert_equal_shape([reward, value, next_value, terminated, truncated])
    errors = reward + gamma * jnp.where(terminated, 0.0, next_value) - value
    decays = jnp.where(terminated | truncated, 0.0, gamma * gae_lambda)

    def step(later: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        advantage = now[0] + now[1] * later
        return advantage, advantage

    return jax.lax.scan(step, jnp.zeros_like(errors[0]), (errors, decays), reverse=True)[1]


def standardize(advantage: jax.Array) -> jax.Array:
    """`advantage` with a mean of 0 and a standard deviation of 1."""
    return (advantage - advantage.mean()) / (advantage.std() + 1e-8)


class Critic(NamedTuple):
    """V(s) = shift + scale · network(s)."""

    params: Params
    optimizer: optax.OptState
    shift: jax.Array
    scale: jax.Array

    def value(self, features: jax.Array, activation: str = "tanh") -> jax.Array:
        """The values [...] at `features` [..., size]."""
        return self.shift + self.scale * apply_mlp(self.params, features, activation)[..., 0]

    def rescaled(self, targets: jax.Array) -> "Critic":
        """Move the shift and scale towards the targets', leaving V as it is (PopArt)."""
        shift = self.shift + _STATISTICS_RATE * (targets.mean() - self.shift)
        scale = self.scale + _STATISTICS_RATE * (targets.std() + _MIN_SCALE - self.scale)
        old = self.params["output"]
        output = {
            "kernel": old["kernel"] * self.scale / scale,
            "bias": (old["bias"] * self.scale + self.shift - shift) / scale,
        }
        return Critic({**self.params, "output": output}, self.optimizer, shift, scale)


def init_critic(key: jax.Array, inputs: int, hyper: AdvantageSettings) -> Critic:
    """A critic of `inputs` features, whose values all start at 0."""
    params = init_mlp(key, inputs, hyper.hidden_sizes, 1, 0.0)
    return Critic(params, init_adam(params), jnp.zeros(()), jnp.ones(()))


def fit_critic(
    critic: Critic, features: jax.Array, targets: jax.Array, key: jax.Array, hyper: CriticSettings
) -> Critic:
    """The critic after minibatch Adam on `features` [samples, size] and `targets` [samples]."""
    if hyper.normalize_values:
        critic = critic.rescaled(targets)
    targets = (targets - critic.shift) / critic.scale

    def loss(params: Params, rows: jax.Array) -> jax.Array:
        errors = apply_mlp(params, features[rows], hyper.activation)[:, 0] - targets[rows]
        return jnp.mean(errors**2) + hyper.critic_l2 * optax.tree.norm(params, squared=True)

    def step(carry: tuple, rows: jax.Array) -> tuple[tuple, None]:
        return descend(
            carry[0], carry[1], shared_gradient(loss, carry[0], rows), hyper.critic_lr
        ), None

    rows = flat(minibatches(key, len(targets), hyper.minibatch_size, hyper.critic_passes))
    (params, optimizer), _ = jax.lax.scan(step, (critic.params, critic.optimizer), rows)
    return critic._replace(params=params, optimizer=optimizer)


def next_values(critic: Critic, policy: Policy, batch: Batch, value: jax.Array) -> jax.Array:
    """The value of each step's next observation, given that of its own. Void at a termination.

    That is the next step's value, except at a time limit and at the batch's end. Each pass of the
    loop evaluates one such step for every environment.
    """
    envs = jnp.arange(value.shape[1])

    def evaluate(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        pending, values = carry
        at = jnp.argmax(pending, axis=0), envs
        features = policy.features(batch.next_obs[at], batch.next_budget[at])
        found = critic.value(features, policy.activation)
        return pending.at[at].set(False), values.at[at].set(found)

    start = batch.truncated.at[-1].set(True), jnp.roll(value, -1, axis=0)
    return jax.lax.while_loop(lambda carry: carry[0].any(), evaluate, start)[1]


def advantages(
    critic: Critic,
    policy: Policy,
    features: jax.Array,
    signal: jax.Array,
    batch: Batch,
    hyper: AdvantageSettings,
) -> tuple[jax.Array, jax.Array]:
    """The flat advantages of a reward or cost `signal`, and the critic's targets.

    `features` are the policy's flat inputs for the batch's observations.
    """
    value = shared_map(lambda own: critic.value(own, policy.activation), features)
    value = value.reshape(signal.shape)
    next_value = next_values(critic, policy, batch, value)
    ends = batch.terminated, batch.truncated
    advantage = gae(signal, value, next_value, *ends, hyper.discount, hyper.gae_lambda)
    return flat(advantage), flat(advantage + value)


def value_metrics(advantage: jax.Array, targets: jax.Array, prefix: str = "") -> Metrics:
    """How well a critic predicted a new batch: its errors are the `advantage` [samples]."""
    return {
        f"{prefix}value_loss": jnp.mean(advantage**2),
        f"{prefix}explained_variance": 1 - advantage.var() / jnp.maximum(targets.var(), 1e-30),
    }


def advantages_and_fit(
    critic: Critic,
    policy: Policy,
    features: jax.Array,
    signal: jax.Array,
    batch: Batch,
    key: jax.Array,
    hyper: CriticSettings,
) -> tuple[Critic, jax.Array, Metrics]:
    """The critic fitted to a `signal`, with the advantages and the metrics from before the fit."""
    advantage, targets = advantages(critic, policy, features, signal, batch, hyper)
    return (
        fit_critic(critic, features, targets, key, hyper),
        advantage,
        value_metrics(advantage, targets),
    )
