"""PPO's clipped update (Schulman et al., 2017)."""

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.parts.batch import Metrics, minibatches
from evo_jax.algorithms.parts.critic import descend
from evo_jax.algorithms.parts.networks import Params
from evo_jax.algorithms.parts.on_policy import Samples
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.config.hyper import Hyper


def clipped_update(
    policy: Policy,
    optimizer: optax.OptState,
    samples: Samples,
    advantage: jax.Array,
    key: jax.Array,
    hyper: Hyper,
) -> tuple[Policy, optax.OptState, Metrics]:
    """Passes of minibatch Adam, which stop once the KL exceeds its bound."""
    old = policy.gaussian(samples.features)
    rows = minibatches(key, len(advantage), hyper.minibatch_size, hyper.policy_passes)

    def loss(params: Params, rows: jax.Array) -> jax.Array:
        log_prob = policy.gaussian(samples.features[rows], params).log_prob(samples.action[rows])
        ratio = jnp.exp(log_prob - samples.log_prob[rows])
        clipped = jnp.clip(ratio, 1 - hyper.clip_ratio, 1 + hyper.clip_ratio)
        return -jnp.mean(jnp.minimum(ratio * advantage[rows], clipped * advantage[rows]))

    def step(carry: tuple, rows: jax.Array) -> tuple[tuple, None]:
        return descend(carry[0], carry[1], jax.grad(loss)(carry[0], rows), hyper.actor_lr), None

    def one_pass(carry: tuple) -> tuple:
        passes, _, learner = carry
        learner, _ = jax.lax.scan(step, learner, rows[passes])
        return passes + 1, old.mean_kl(policy.gaussian(samples.features, learner[0])), learner

    passes, kl, (params, optimizer) = jax.lax.while_loop(
        lambda carry: (carry[0] < hyper.policy_passes) & (carry[1] <= hyper.stop_kl),
        one_pass,
        (jnp.array(0), jnp.zeros(()), (policy.params, optimizer)),
    )
    metrics = {"kl": kl, "passes": passes, "std": jnp.exp(params["log_std"]).mean()}
    return policy.replace(params=params), optimizer, metrics
