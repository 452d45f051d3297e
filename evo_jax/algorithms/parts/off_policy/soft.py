"""What soft actor-critic's variants share: squashed actions, and the loop over a buffer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import Batch
from evo_jax.algorithms.parts.multiplier import MultiplierSettings
from evo_jax.algorithms.parts.networks import Gaussian, Params, apply_mlp, init_mlp
from evo_jax.algorithms.parts.off_policy.buffer import Transitions, transitions
from evo_jax.config.hyper import Hyper
from evo_jax.config.values import (
    COUNT,
    DISCOUNT,
    POSITIVE,
    setting,
)
from evo_jax.envs.protocol import Spec

Fit = Callable[[Any, Transitions, jax.Array, Hyper], Any]


class SoftSettings(MultiplierSettings):
    actor_lr: float = setting(3e-4, POSITIVE, "Adam's rate for the policy.")
    buffer_size: int = setting(200_000, COUNT, "Steps in the replay buffer.")
    steps_per_update: int = setting(40, COUNT, "Steps taken for each gradient update.")
    target_steps: int = setting(10, COUNT, "Steps summed in each critic's target.")
    target_rate: float = setting(0.02, DISCOUNT, "Polyak rate of the target critics.")
    minibatch_size = 128


def act(distribution: Gaussian, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A squashed action and its log density."""
    raw = distribution.sample(noise)
    log_slope = 2 * (jnp.log(2.0) - raw - jax.nn.softplus(-2 * raw))
    return jnp.tanh(raw), distribution.log_prob(raw) - log_slope.sum(axis=-1)


def init_critics(keys: jax.Array, spec: Spec, hyper: Hyper) -> Params:
    """A network of an observation and an action for each key, stacked."""
    inputs = spec.observation_size + spec.action_size
    return jax.vmap(lambda key: init_mlp(key, inputs, hyper.hidden_sizes, 1, 0.1))(keys)


def outputs(critics: Params, features: jax.Array, action: jax.Array, activation: str) -> jax.Array:
    inputs = jnp.concatenate([features, action], axis=-1)
    return jax.vmap(lambda critic: apply_mlp(critic, inputs, activation))(critics)[..., 0]


def replay(
    state: Any, batch: Batch, key: jax.Array, hyper: Hyper, fit_critics: Fit, fit_actor: Fit
) -> Any:
    """Add `batch` to the state's buffer, then fit the critics and the actor in turn."""
    buffer = state.buffer.added(transitions(batch, hyper.discount, hyper.target_steps))
    rows_key, noise_key = jax.random.split(key)
    shape = (hyper.updates_per_epoch, hyper.minibatch_size)
    rows = jax.random.randint(rows_key, shape, 0, buffer.filled)
    noise = jax.random.normal(noise_key, (*shape, 2, batch.action.shape[-1]))

    def step(state: Any, drawn: tuple[jax.Array, jax.Array]) -> tuple[Any, None]:
        steps = buffer.rows(drawn[0])
        state = fit_critics(state, steps, drawn[1][:, 0], hyper)
        return fit_actor(state, steps, drawn[1][:, 1], hyper), None

    return jax.lax.scan(step, state, (rows, noise))[0]._replace(buffer=buffer)
