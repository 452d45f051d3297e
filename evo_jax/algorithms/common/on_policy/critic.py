"""A state-value critic, and the advantages that it gives."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.common.batch import Batch, Metrics, flat, minibatches
from evo_jax.algorithms.common.networks import Params, apply_mlp, init_mlp
from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.common.sharing import shared_gradient, shared_map
from evo_jax.settings.parts import AdvantageSettings, CriticSettings

_ADAM = optax.flatten(optax.scale_by_adam())  # Flattened, so one kernel updates all layers.
_STATISTICS_RATE = 0.1  # How far a critic's shift and scale move towards each batch's.
_FLOOR = 0.01  # A critic's smallest scale, for values of about 1.


def init_adam(params: Params) -> optax.OptState:
    """Return Adam's initial state for `params`."""
    return _ADAM.init(params)


def descend(
    params: Params, optimizer: optax.OptState, gradient: Params, rate: jax.Array | float
) -> tuple[Params, optax.OptState]:
    """Take one Adam step against `gradient`, and return the new parameters and optimiser state.

    `rate` is the learning rate, and may be a traced value.
    """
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
    """Return generalised advantage estimates (Schulman et al., 2016), [time, ...].

    Args:
        reward: The reward or cost of each step, [time, ...]. The other arrays have the same shape.
        value: The value of the observation before each step.
        next_value: The value of the observation after it, before any reset. It is used at a time
            limit, and ignored at a termination.
        terminated: Where an episode ended in a terminal state.
        truncated: Where an episode was cut off by a time limit.
        gamma: The discount factor from one row to the next.
        gae_lambda: GAE's λ.
    """
    chex.assert_equal_shape([reward, value, next_value, terminated, truncated])
    errors = reward + gamma * jnp.where(terminated, 0.0, next_value) - value
    decays = jnp.where(terminated | truncated, 0.0, gamma * gae_lambda)

    def step(later: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        error, decay = now
        advantage = error + decay * later
        return advantage, advantage

    return jax.lax.scan(step, jnp.zeros_like(errors[0]), (errors, decays), reverse=True)[1]


def standardize(advantage: jax.Array) -> jax.Array:
    """Return `advantage` shifted and scaled to a mean of 0 and a standard deviation of 1."""
    return (advantage - advantage.mean()) / (advantage.std() + 1e-18)


class Critic(NamedTuple):
    """A value function V(s) = shift + scale · network(s), with its Adam state."""

    params: Params
    optimizer: optax.OptState
    shift: jax.Array
    scale: jax.Array

    def value(self, features: jax.Array, activation: str = "tanh") -> jax.Array:
        """Return the values [...] at `features` [..., feature size]."""
        return self.shift + self.scale * apply_mlp(self.params, features, activation)[..., 0]

    def rescaled(
        self,
        targets: jax.Array,
        rate: jax.Array | float = _STATISTICS_RATE,
        floor: jax.Array | float = _FLOOR,
    ) -> "Critic":
        """Move the shift and scale towards the mean and standard deviation of `targets` [samples].

        They move a share `rate` of the way, and `floor` is added to the deviation. The output
        layer is adjusted so that V stays the same (PopArt).
        """
        shift = self.shift + rate * (targets.mean() - self.shift)
        scale = (1 - rate) * self.scale + rate * (targets.std() + floor)
        old = self.params["output"]
        output = {
            "kernel": old["kernel"] * self.scale / scale,
            "bias": (old["bias"] * self.scale + self.shift - shift) / scale,
        }
        return Critic({**self.params, "output": output}, self.optimizer, shift, scale)


def init_critic(key: jax.Array, inputs: int, hyper: AdvantageSettings) -> Critic:
    """Return a critic of `inputs` features, whose values all start at 0."""
    params = init_mlp(key, inputs, hyper.hidden_sizes, 1, 0.0)
    return Critic(params, init_adam(params), jnp.zeros(()), jnp.ones(()))


def fit_critic(
    critic: Critic, features: jax.Array, targets: jax.Array, key: jax.Array, hyper: CriticSettings
) -> Critic:
    """Return `critic` after `critic_passes` passes of minibatch Adam on its squared error.

    `features` is [samples, feature size], and `targets` is [samples].
    """
    if hyper.normalize_values:
        # The first batch sets the scale, and the floor is relative, so units do not matter.
        rate = jnp.where(optax.tree.get(critic.optimizer, "count") == 0, 1.0, _STATISTICS_RATE)
        critic = critic.rescaled(targets, rate, _FLOOR * jnp.abs(targets.mean()) + 1e-18)
    targets = (targets - critic.shift) / critic.scale

    def loss(params: Params, rows: jax.Array) -> jax.Array:
        errors = apply_mlp(params, features[rows], hyper.activation)[:, 0] - targets[rows]
        return jnp.mean(errors**2) + hyper.critic_l2 * optax.tree.norm(params, squared=True)

    def step(carry: tuple, rows: jax.Array) -> tuple[tuple, None]:
        params, optimizer = carry
        gradient = shared_gradient(loss, params, rows)
        return descend(params, optimizer, gradient, hyper.critic_lr), None

    # Held actions give fewer samples, but with fewer updates the critic would lag the policy.
    size = max(hyper.minibatch_size // hyper.action_repeat, 1)
    rows = flat(minibatches(key, len(targets), size, hyper.critic_passes))
    (params, optimizer), _ = jax.lax.scan(step, (critic.params, critic.optimizer), rows)
    return critic._replace(params=params, optimizer=optimizer)


def next_values(critic: Critic, policy: Policy, batch: Batch, value: jax.Array) -> jax.Array:
    """Return the value of each step's next observation, [time, environments].

    `value` [time, environments] holds the values of `batch.obs`. Usually the result is the next row
    of `value`, so the critic is evaluated only at time limits and at the end of the batch. Each
    iteration of the loop handles one such step for every environment. The result is meaningless at
    a termination.
    """
    envs = jnp.arange(value.shape[1])

    def evaluate(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        pending, values = carry
        at = jnp.argmax(pending, axis=0), envs
        features = policy.features(batch.next_obs[at], batch.next_context[at])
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
    """Estimate the advantages of a reward or a cost by GAE.

    Args:
        critic: The critic of `signal`.
        policy: The policy that collected the batch. It turns observations into features.
        features: The features of `batch.obs`, [samples, feature size].
        signal: The reward or the cost, [time, environments].
        batch: The rollout, for its next observations and the ends of its episodes.
        hyper: The settings that give the discount factor and GAE's λ.

    Returns:
        The advantages [samples] and the critic's regression targets [samples].
    """
    value = shared_map(lambda block: critic.value(block, policy.activation), features)
    value = value.reshape(signal.shape)
    next_value = next_values(critic, policy, batch, value)
    ends = batch.terminated, batch.truncated
    advantage = gae(signal, value, next_value, *ends, hyper.discount, hyper.gae_lambda)
    return flat(advantage), flat(advantage + value)


def value_metrics(advantage: jax.Array, targets: jax.Array, prefix: str = "") -> Metrics:
    """Return a critic's mean squared error and explained variance on a batch it has not seen.

    `advantage` [samples] is its error on the `targets` [samples]. The names start with `prefix`.
    """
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
    """Call `advantages`, then fit the critic to the targets with the random `key`.

    Returns the fitted critic, and the advantages [samples] and `value_metrics` from before the fit.
    """
    advantage, targets = advantages(critic, policy, features, signal, batch, hyper)
    return (
        fit_critic(critic, features, targets, key, hyper),
        advantage,
        value_metrics(advantage, targets),
    )
