"""Worst-case soft actor-critic (Yang et al., 2021): SAC under a Gaussian CVaR of the cost.

On the Point tasks, a low `risk_level` gives up nearly all return. It was not measured at the
multiplier's rate that --preset=paper sets.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.stats import norm

from evo_jax.algorithms.common.batch import Batch, Metrics, cost_unit, discounted_limit, horizon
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
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import (
    MultiplierSettings,
    SoftSettings,
)
from evo_jax.settings.values import (
    DISCOUNT,
    POSITIVE,
    setting,
)

_INITIAL_TEMPERATURE = 0.1
_MIN_VARIANCE = 1e-8


@settings_class
class Settings(SoftSettings, MultiplierSettings):
    """Off-policy SAC under a Gaussian CVaR of the cost."""

    risk_level: float = setting(0.5, DISCOUNT, "Worst share of costs that the CVaR covers.")
    min_temperature: float = setting(0.002, POSITIVE, "Lower bound on the entropy's weight.")
    multiplier_lr: float = setting(
        None, POSITIVE, "Learning rate of the multiplier. Default: 1 / epochs, at least 0.002."
    )

    def sized_for(self, total_steps: int, episode_steps: int, runs_on: str) -> dict[str, Any]:
        # Adam moves the multiplier by about its learning rate each epoch, and it must reach 1.
        epochs = -(-total_steps // self.steps_per_epoch)
        return {"multiplier_lr": self.multiplier_lr or max(1 / epochs, 0.002)}


class Values(NamedTuple):
    """The critics' outputs: twin estimates [2, ...] of reward and cost, and the cost's variance."""

    rewards: jax.Array
    raw_costs: jax.Array  # Before the softplus.
    variance: jax.Array

    @property
    def costs(self) -> jax.Array:
        """The twin cost values [2, ...], which are non-negative."""
        return jax.nn.softplus(self.raw_costs)

    @property
    def reward(self) -> jax.Array:
        """The smaller of the twin reward values, [...]."""
        return self.rewards.min(axis=0)

    @property
    def cost(self) -> jax.Array:
        """The mean of the twin cost values, [...].

        Their maximum would grow through bootstrapping until standing still looked best.
        """
        return self.costs.mean(axis=0)


class State(NamedTuple):
    """The actor and its learned temperature, five critics, the multiplier and the replay buffer."""

    policy: Policy
    log_temperature: jax.Array
    critics: Params
    targets: Params  # The target networks: moving averages of the critics.
    actor_optimizer: optax.OptState
    critic_optimizer: optax.OptState
    multiplier: Multiplier
    buffer: Buffer


def gaussian_cvar(mean: jax.Array, variance: jax.Array, risk_level: float) -> jax.Array:
    """Return the conditional value at risk (CVaR) of a Gaussian, Q + φ(Φ⁻¹(a)) / a · √V.

    This is the mean of its highest fraction a = `risk_level`, for a `mean` Q and a `variance` V of
    the same shape.
    """
    return mean + norm.pdf(norm.ppf(risk_level)) / risk_level * jnp.sqrt(variance)


def variance_target(
    cost: jax.Array,
    discount: jax.Array,
    mean: jax.Array,
    next_mean: jax.Array,
    next_variance: jax.Array,
) -> jax.Array:
    """Return (c + γQ' - Q)² + γ²V', whose expectation is the variance of the discounted cost.

    The arguments are c, γ, Q, Q' and V' in this order, each [samples]. At the true Q the result has
    the same expectation as the paper's c² + 2γcQ' + γ²(V' + Q'²) - Q². Unlike that form, it is
    never negative, and an error in Q enters it only squared.
    """
    return (cost + discount * next_mean - mean) ** 2 + discount**2 * next_variance


def evaluate(
    critics: Params, features: jax.Array, action: jax.Array, activation: str = "tanh"
) -> Values:
    """Evaluate the five stacked `critics`: two for reward, two for cost and one for its variance.

    `features` is [..., feature size], and `action` [..., action size] is already squashed.
    """
    outputs = soft.outputs(critics, features, action, activation)
    # The last network gives the standard deviation, whose range is narrower than the variance's.
    return Values(outputs[:2], outputs[2:4], jax.nn.softplus(outputs[4]) ** 2 + _MIN_VARIANCE)


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return a tanh-squashed policy, five critics and their targets, and an empty buffer."""
    keys = jax.random.split(key, 6)
    policy = init_policy(keys[0], spec, hyper, squashed=True)
    critics = soft.init_critics(keys[1:], spec, hyper)
    log_temperature = jnp.log(jnp.zeros(()) + _INITIAL_TEMPERATURE)
    return State(
        policy,
        log_temperature,
        critics,
        critics,
        init_adam((policy.params, log_temperature)),
        init_adam(critics),
        init_multiplier(hyper.multiplier_init),
        init_buffer(hyper.buffer_size, spec),
    )


def _fit_critics(
    state: State, steps: Transitions, noise: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Take one Adam step on the reward, cost and variance critics, and update their targets."""
    features, next_features = map(state.policy.features, (steps.obs, steps.next_obs))
    next_action, next_log_prob = soft.act(state.policy.gaussian(next_features), noise)
    later = evaluate(state.targets, next_features, next_action, hyper.activation)
    discount = steps.discount
    entropy_bonus = -jnp.exp(state.log_temperature) * next_log_prob
    reward = steps.reward + discount * (later.reward + entropy_bonus)
    cost = steps.cost + discount * later.cost

    def loss(critics: Params) -> tuple[jax.Array, jax.Array]:
        now = evaluate(critics, features, jnp.tanh(steps.action), hyper.activation)
        variance = variance_target(steps.cost, discount, now.cost, later.cost, later.variance)
        # This term's gradient vanishes where V is the mean of its target. A squared error between
        # standard deviations would converge lower, to the square of the mean standard deviation.
        std = jnp.sqrt(now.variance)
        error = jax.lax.stop_gradient((now.variance - variance) / (std + 1))
        # This has the squared error's gradient without the slope of the softplus. Where costs are
        # rare that slope falls to 0, and the estimate would never leave 0 again.
        cost_loss = 2 * jax.lax.stop_gradient(now.costs - cost) * now.raw_costs
        twins = jnp.sum((now.rewards - reward) ** 2 + cost_loss, axis=0)
        return jnp.mean(twins + error * std), jnp.mean((now.rewards - reward) ** 2)

    gradient, value_loss = jax.grad(loss, has_aux=True)(state.critics)
    critics, optimizer = descend(state.critics, state.critic_optimizer, gradient, hyper.critic_lr)
    targets = optax.incremental_update(critics, state.targets, hyper.target_rate)
    state = state._replace(critics=critics, targets=targets, critic_optimizer=optimizer)
    return state, {"value_loss": value_loss, "entropy": -next_log_prob.mean()}


def _fit_actor(
    state: State, steps: Transitions, noise: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Take one Adam step on the policy and on the log temperature.

    The temperature is tuned towards an entropy of minus the action size.
    """
    features = state.policy.features(steps.obs)

    def loss(actor: tuple[Params, jax.Array]) -> jax.Array:
        action, log_prob = soft.act(state.policy.gaussian(features, actor[0]), noise)
        now = evaluate(state.critics, features, action, hyper.activation)
        risk = gaussian_cvar(now.cost, now.variance, hyper.risk_level)
        soft_value = now.reward - jnp.exp(state.log_temperature) * log_prob
        weight = state.multiplier.value
        excess_entropy = jax.lax.stop_gradient(action.shape[-1] - log_prob)
        return jnp.mean((weight * risk - soft_value) / (1 + weight) + actor[1] * excess_entropy)

    actor = state.policy.params, state.log_temperature
    (params, log_temperature), optimizer = descend(
        actor, state.actor_optimizer, jax.grad(loss)(actor), hyper.actor_lr
    )
    policy = state.policy.replace(params=params)
    log_temperature = jnp.maximum(log_temperature, jnp.log(hyper.min_temperature))
    state = state._replace(policy=policy, log_temperature=log_temperature)
    return state._replace(actor_optimizer=optimizer), {}


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Add the batch to the buffer and train on replayed steps, then update the multiplier.

    The multiplier follows the critics' mean CVaR on this batch, minus the discounted limit.
    """
    unit = cost_unit(batch)
    new = transitions(batch._replace(cost=batch.cost / unit), hyper.discount, hyper.target_steps)
    state, metrics = soft.replay(state, new, key, hyper, _fit_critics, _fit_actor)
    spec = state.policy.spec
    now = evaluate(
        state.critics, state.policy.features(batch.obs), jnp.tanh(batch.action), hyper.activation
    )
    risk = gaussian_cvar(now.cost, now.variance, hyper.risk_level).mean()
    limit = discounted_limit(hyper.cost_limit / unit, hyper.gamma, horizon(batch, spec, hyper))
    multiplier = state.multiplier.updated(risk - limit, hyper.multiplier_lr)
    metrics |= {
        "cvar": risk * unit,
        "cost_value": now.cost.mean() * unit,
        "multiplier": multiplier.value,
        "temperature": jnp.exp(state.log_temperature),
    }
    return state._replace(multiplier=multiplier), metrics
