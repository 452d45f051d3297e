"""PPO's clipped update (Schulman et al., 2017)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.parts.batch import Metrics, minibatches
from evo_jax.algorithms.parts.networks import Gaussian, Params
from evo_jax.algorithms.parts.on_policy.critic import descend
from evo_jax.algorithms.parts.on_policy.estimates import Samples
from evo_jax.algorithms.parts.policy import Policy, noise_metrics
from evo_jax.algorithms.parts.sharing import shared_gradient, shared_map
from evo_jax.config.parts import ClipSettings, PassSettings


class Minibatch(NamedTuple):
    """Some `rows` of a batch, with the policy's distribution there before the update and now."""

    rows: jax.Array
    old: Gaussian
    new: Gaussian
    ratio: jax.Array


class _Passes(NamedTuple):
    done: jax.Array
    new: Gaussian  # At every sample.
    params: Params
    optimizer: optax.OptState


def clipped_loss(ratio: jax.Array, advantage: jax.Array, clip_ratio: float) -> jax.Array:
    """-mean(min(ρ A, clip(ρ, 1 - ε, 1 + ε) A)), for a `ratio` ρ and an `advantage` A [samples]."""
    clipped = jnp.clip(ratio, 1 - clip_ratio, 1 + clip_ratio)
    return -jnp.mean(jnp.minimum(ratio * advantage, clipped * advantage))


def clipped_update(
    policy: Policy,
    optimizer: optax.OptState,
    samples: Samples,
    advantage: jax.Array,
    key: jax.Array,
    hyper: ClipSettings,
) -> tuple[Policy, optax.OptState, Metrics]:
    """`passes` on PPO's clipped objective, for an `advantage` [samples]."""

    def loss(part: Minibatch) -> jax.Array:
        return clipped_loss(part.ratio, advantage[part.rows], hyper.clip_ratio)

    return passes(policy, optimizer, samples, loss, key, hyper, is_mean=True)


def passes(
    policy: Policy,
    optimizer: optax.OptState,
    samples: Samples,
    objective: Callable[[Minibatch], jax.Array],
    key: jax.Array,
    hyper: PassSettings,
    is_mean: bool = False,
) -> tuple[Policy, optax.OptState, Metrics]:
    """Passes of minibatch Adam that lower `objective`, and stop once the KL exceeds its bound.

    Devices can share an objective that `is_mean` over its rows. Returns the policy, the optimiser's
    state and metrics.
    """

    def everywhere(params: Params) -> Gaussian:
        mean = shared_map(lambda own: policy.gaussian(own, params).mean, samples.features)
        return Gaussian(mean, params["log_std"])

    old = everywhere(policy.params)
    rows = minibatches(key, len(samples.action), hyper.minibatch_size, hyper.policy_passes)

    def loss(params: Params, rows: jax.Array) -> jax.Array:
        new = policy.gaussian(samples.features[rows], params)
        ratio = jnp.exp(new.log_prob(samples.action[rows]) - samples.log_prob[rows])
        return objective(Minibatch(rows, Gaussian(old.mean[rows], old.log_std), new, ratio))

    def step(carry: tuple, rows: jax.Array) -> tuple[tuple, None]:
        gradient = functools.partial(shared_gradient, loss) if is_mean else jax.grad(loss)
        return descend(carry[0], carry[1], gradient(carry[0], rows), hyper.actor_lr), None

    def one_pass(carry: _Passes) -> _Passes:
        learner, _ = jax.lax.scan(step, (carry.params, carry.optimizer), rows[carry.done])
        return _Passes(carry.done + 1, everywhere(learner[0]), *learner)

    def goes_on(carry: _Passes) -> jax.Array:
        return (carry.done < hyper.policy_passes) & (old.mean_kl(carry.new) <= hyper.stop_kl)

    last = jax.lax.while_loop(
        goes_on, one_pass, _Passes(jnp.array(0), old, policy.params, optimizer)
    )
    metrics = {"kl": old.mean_kl(last.new), "passes": last.done} | noise_metrics(last.new.log_std)
    if isinstance(hyper, ClipSettings):
        ratio = jnp.exp(last.new.log_prob(samples.action) - samples.log_prob)
        metrics["clip_fraction"] = jnp.mean(jnp.abs(ratio - 1) > hyper.clip_ratio)
    return policy.replace(params=last.params), last.optimizer, metrics
