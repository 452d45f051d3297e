"""PPO's clipped update (Schulman et al., 2017)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.common.batch import Metrics, minibatches
from evo_jax.algorithms.common.distributions import Distribution
from evo_jax.algorithms.common.networks import Params
from evo_jax.algorithms.common.on_policy.critic import descend
from evo_jax.algorithms.common.on_policy.estimates import Samples
from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.common.sharing import shared_gradient, shared_map
from evo_jax.settings.parts import ClipSettings, PassSettings


class Minibatch(NamedTuple):
    """What a policy loss is given for one minibatch.

    Attributes:
        rows: The indices of its samples in the flattened batch, [size].
        old: The policy's distribution at those samples when `passes` was called.
        new: The distribution under the parameters being optimised.
        ratio: Each action's probability under `new` divided by that in the rollout, [size].
    """

    rows: jax.Array
    old: Distribution
    new: Distribution
    ratio: jax.Array


class _Passes(NamedTuple):
    done: jax.Array  # The number of passes so far.
    new: Distribution  # The current policy's distribution at every sample.
    params: Params
    optimizer: optax.OptState


def clipped_loss(ratio: jax.Array, advantage: jax.Array, clip_ratio: float) -> jax.Array:
    """Return -mean(min(ρ A, clip(ρ, 1 - ε, 1 + ε) A)).

    ρ is `ratio` [samples], A is `advantage` [samples], and ε is `clip_ratio`.
    """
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
    """Run `passes` on PPO's clipped loss for `advantage` [samples], and return its results."""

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
    """Minimise `objective` by up to `policy_passes` passes of minibatch Adam over the batch.

    No further pass starts once the mean KL divergence from `policy` exceeds `stop_kl`.

    Args:
        policy: The policy to start from.
        optimizer: Its Adam state.
        samples: The steps of the batch.
        objective: Maps a minibatch to a scalar loss.
        key: A random key, for the minibatches.
        hyper: The settings of the passes.
        is_mean: Whether the loss is a mean over samples. If so, devices can share its gradient.

    Returns:
        The new policy, the new Adam state, and metrics.
    """

    def at_all_samples(params: Params) -> Distribution:
        output = shared_map(lambda block: policy.output(block, params), samples.features)
        return policy.head(output, samples.features, params)

    old = at_all_samples(policy.params)
    rows = minibatches(key, len(samples.action), hyper.minibatch_size, hyper.policy_passes)

    def loss(params: Params, rows: jax.Array) -> jax.Array:
        new = policy.at(samples.features[rows], params)
        ratio = jnp.exp(new.log_prob(samples.action[rows]) - samples.log_prob[rows])
        return objective(Minibatch(rows, old.at(rows), new, ratio))

    def step(carry: tuple, rows: jax.Array) -> tuple[tuple, None]:
        gradient = functools.partial(shared_gradient, loss) if is_mean else jax.grad(loss)
        params, optimizer = carry
        return descend(params, optimizer, gradient(params, rows), hyper.actor_lr), None

    def one_pass(carry: _Passes) -> _Passes:
        params, adam = jax.lax.scan(step, (carry.params, carry.optimizer), rows[carry.done])[0]
        return _Passes(carry.done + 1, at_all_samples(params), params, adam)

    def should_continue(carry: _Passes) -> jax.Array:
        return (carry.done < hyper.policy_passes) & (old.mean_kl(carry.new) <= hyper.stop_kl)

    last = jax.lax.while_loop(
        should_continue, one_pass, _Passes(jnp.array(0), old, policy.params, optimizer)
    )
    metrics = {"kl": old.mean_kl(last.new), "passes": last.done} | last.new.metrics()
    if isinstance(hyper, ClipSettings):
        ratio = jnp.exp(last.new.log_prob(samples.action) - samples.log_prob)
        metrics["clip_fraction"] = jnp.mean(jnp.abs(ratio - 1) > hyper.clip_ratio)
    return policy.replace(params=last.params), last.optimizer, metrics
