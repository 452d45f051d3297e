"""What soft actor-critic's variants share: squashed actions, and the loop over a buffer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import Batch, Metrics
from evo_jax.algorithms.parts.networks import Gaussian, Params, apply_mlp, init_mlp
from evo_jax.algorithms.parts.off_policy.buffer import Transitions, transitions
from evo_jax.config.parts import SoftSettings
from evo_jax.envs.spec import Spec

# Takes the state, a minibatch, noise and the settings. Returns the next state and metrics.
Fit = Callable[[Any, Transitions, jax.Array, Any], tuple[Any, Metrics]]


def act(distribution: Gaussian, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A squashed action and its log density."""
    raw = distribution.sample(noise)
    log_slope = 2 * (jnp.log(2.0) - raw - jax.nn.softplus(-2 * raw))
    return jnp.tanh(raw), distribution.log_prob(raw) - log_slope.sum(axis=-1)


def init_critics(keys: jax.Array, spec: Spec, hyper: SoftSettings) -> Params:
    """A network of an observation and an action for each key, stacked."""
    inputs = spec.observation_size + spec.action_size
    return jax.vmap(lambda key: init_mlp(key, inputs, hyper.hidden_sizes, 1, 0.1))(keys)


def outputs(critics: Params, features: jax.Array, action: jax.Array, activation: str) -> jax.Array:
    inputs = jnp.concatenate([features, action], axis=-1)
    return jax.vmap(lambda critic: apply_mlp(critic, inputs, activation))(critics)[..., 0]


def replay(
    state: Any, batch: Batch, key: jax.Array, hyper: SoftSettings, fit_critics: Fit, fit_actor: Fit
) -> tuple[Any, Metrics]:
    """Add `batch` to the state's buffer, then fit the critics and the actor in turn.

    Returns the state, and the metrics averaged over the updates.
    """
    buffer = state.buffer.added(transitions(batch, hyper.discount, hyper.target_steps))
    rows_key, noise_key = jax.random.split(key)
    shape = (hyper.updates_per_epoch, hyper.minibatch_size)
    rows = jax.random.randint(rows_key, shape, 0, buffer.filled)
    noise = jax.random.normal(noise_key, (*shape, 2, batch.action.shape[-1]))

    def step(state: Any, drawn: tuple[jax.Array, jax.Array]) -> tuple[Any, Metrics]:
        rows, noise = drawn
        steps = buffer.rows(rows)
        state, critic_metrics = fit_critics(state, steps, noise[:, 0], hyper)
        state, actor_metrics = fit_actor(state, steps, noise[:, 1], hyper)
        return state, critic_metrics | actor_metrics

    state, metrics = jax.lax.scan(step, state._replace(buffer=None), (rows, noise))
    return state._replace(buffer=buffer), jax.tree.map(jnp.mean, metrics)
