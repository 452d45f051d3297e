"""What soft actor-critic's variants share: squashed actions, and the loop over a buffer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Metrics
from evo_jax.algorithms.common.distributions import Gaussian
from evo_jax.algorithms.common.encoder import measured_size
from evo_jax.algorithms.common.networks import Params, apply_mlp, init_mlp
from evo_jax.algorithms.common.off_policy.buffer import Buffer, Transitions
from evo_jax.envs.spec import Spec
from evo_jax.settings.parts import SoftSettings

_CANDIDATES = 16
# One gradient step: (state, minibatch, standard normal noise, settings) to (state, metrics).
Fit = Callable[[Any, Transitions, jax.Array, Any], tuple[Any, Metrics]]


def act(distribution: Gaussian, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Sample an action from `distribution` with standard normal `noise`, and squash it by tanh.

    Returns the action [..., action size] and its log density [...], corrected for the squashing.
    """
    raw = distribution.sample(noise)
    log_slope = 2 * (jnp.log(2.0) - raw - jax.nn.softplus(-2 * raw))
    return jnp.tanh(raw), distribution.log_prob(raw) - log_slope.sum(axis=-1)


def init_critics(keys: jax.Array, spec: Spec, hyper: SoftSettings) -> Params:
    """Return the parameters of one Q-network for each of `keys`, stacked on a first axis."""
    inputs = measured_size(spec) + spec.action_size
    return jax.vmap(lambda key: init_mlp(key, inputs, hyper.hidden_sizes, 1, 0.1))(keys)


def outputs(critics: Params, features: jax.Array, action: jax.Array, activation: str) -> jax.Array:
    """Return the values [critics, ...] of the stacked `critics`.

    `features` is [..., feature size], and `action` [..., action size] is already squashed.
    """
    inputs = jnp.concatenate([features, action], axis=-1)
    return jax.vmap(lambda critic: apply_mlp(critic, inputs, activation))(critics)[..., 0]


def _with_prioritized(
    rows: jax.Array, buffer: Buffer, priority: Callable[[Transitions], jax.Array], key: jax.Array
) -> jax.Array:
    """Replace a fifth of each minibatch in `rows` [updates, minibatch] by high-priority rows.

    Each new row has the highest `priority` among 16 uniformly drawn candidates, so the work does
    not grow with the size of the buffer.
    """
    shape = (len(rows), rows[:, ::5].shape[1], _CANDIDATES)
    candidates = jax.random.randint(key, shape, 0, buffer.filled)
    best = jnp.argmax(priority(buffer.rows(candidates)), axis=-1, keepdims=True)
    return rows.at[:, ::5].set(jnp.take_along_axis(candidates, best, -1)[..., 0])


def replay(
    state: Any,
    new: Transitions,
    key: jax.Array,
    hyper: SoftSettings,
    fit_critics: Fit,
    fit_actor: Fit,
    priority: Callable[[Transitions], jax.Array] | None = None,
) -> tuple[Any, Metrics]:
    """Add `new` to the replay buffer, then train on `updates_per_epoch` random minibatches.

    Args:
        state: A NamedTuple with a field `buffer`. That field is None inside the two fit functions.
        new: This epoch's transitions, [n, ...].
        key: A random key, for the minibatches and the action noise.
        hyper: The algorithm's settings, which are passed on to the fit functions.
        fit_critics: Takes one step on the critics. Its noise is [minibatch, action size].
        fit_actor: Then takes one step on the actor, with the same minibatch and new noise.
        priority: Scores transitions. If given, a fifth of each minibatch favours high scores.

    Returns:
        The next state, and the metrics averaged over the updates.
    """
    buffer = state.buffer.added(new)
    rows_key, noise_key = jax.random.split(key)
    shape = (hyper.updates_per_epoch, hyper.minibatch_size)
    rows = jax.random.randint(rows_key, shape, 0, buffer.filled)
    if priority:
        rows = _with_prioritized(rows, buffer, priority, jax.random.fold_in(rows_key, 1))
    noise = jax.random.normal(noise_key, (*shape, 2, new.action.shape[-1]))

    def step(state: Any, drawn: tuple[jax.Array, jax.Array]) -> tuple[Any, Metrics]:
        rows, noise = drawn
        steps = buffer.rows(rows)
        state, critic_metrics = fit_critics(state, steps, noise[:, 0], hyper)
        state, actor_metrics = fit_actor(state, steps, noise[:, 1], hyper)
        return state, critic_metrics | actor_metrics

    state, metrics = jax.lax.scan(step, state._replace(buffer=None), (rows, noise))
    return state._replace(buffer=buffer), jax.tree.map(jnp.mean, metrics)
