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
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.algorithms.parts.sharing import shared_gradient, shared_map
from evo_jax.config.hyper import Hyper
from evo_jax.config.values import (
    COUNT,
    OPEN_UNIT,
    POSITIVE,
    setting,
)


class PassSettings:
    actor_lr: float = setting(3e-4, POSITIVE, "Adam's rate for the policy.")
    stop_kl: float = setting(0.02, POSITIVE, "KL at which the passes stop.")
    policy_passes: int = setting(4, COUNT, "Most passes of the policy over a batch.")


class ClipSettings(PassSettings):
    clip_ratio: float = setting(0.2, OPEN_UNIT, "PPO's clipping range.")


class Minibatch(NamedTuple):
    """Some `rows` of a batch, with the policy's distribution there before the update and now."""

    rows: jax.Array
    old: Gaussian
    new: Gaussian
    ratio: jax.Array


def clipped_loss(ratio: jax.Array, advantage: jax.Array, clip_ratio: float) -> jax.Array:
    clipped = jnp.clip(ratio, 1 - clip_ratio, 1 + clip_ratio)
    return -jnp.mean(jnp.minimum(ratio * advantage, clipped * advantage))


def clipped_update(
    policy: Policy,
    optimizer: optax.OptState,
    samples: Samples,
    advantage: jax.Array,
    key: jax.Array,
    hyper: Hyper,
) -> tuple[Policy, optax.OptState, Metrics]:
    """`passes` on PPO's clipped objective."""

    def loss(part: Minibatch) -> jax.Array:
        return clipped_loss(part.ratio, advantage[part.rows], hyper.clip_ratio)

    return passes(policy, optimizer, samples, loss, key, hyper, is_mean=True)


def passes(
    policy: Policy,
    optimizer: optax.OptState,
    samples: Samples,
    objective: Callable[[Minibatch], jax.Array],
    key: jax.Array,
    hyper: Hyper,
    is_mean: bool = False,
) -> tuple[Policy, optax.OptState, Metrics]:
    """Passes of minibatch Adam that lower `objective`, and stop once the KL exceeds its bound.

    Devices can share an objective that `is_mean` over its rows.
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

    def one_pass(carry: tuple) -> tuple:
        done, _, learner = carry
        learner, _ = jax.lax.scan(step, learner, rows[done])
        return done + 1, old.mean_kl(everywhere(learner[0])), learner

    done, kl, (params, optimizer) = jax.lax.while_loop(
        lambda carry: (carry[0] < hyper.policy_passes) & (carry[1] <= hyper.stop_kl),
        one_pass,
        (jnp.array(0), jnp.zeros(()), (policy.params, optimizer)),
    )
    metrics = {"kl": kl, "passes": done, "std": jnp.exp(params["log_std"]).mean()}
    return policy.replace(params=params), optimizer, metrics
