"""The front half of a constrained on-policy update: advantages, critics and the mean cost."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import Batch, Metrics, flat, horizon
from evo_jax.algorithms.parts.on_policy.critic import (
    Critic,
    advantages_and_fit,
    init_critic,
    standardize,
)
from evo_jax.algorithms.parts.policy import Policy, init_policy
from evo_jax.algorithms.parts.recent import CostWindow, init_window, mean_cost
from evo_jax.algorithms.parts.sharing import map_pair
from evo_jax.config.parts import OnPolicySettings
from evo_jax.envs.spec import Spec


class Samples(NamedTuple):
    """A batch's steps, flat, as the policy's network sees them."""

    features: jax.Array
    action: jax.Array
    log_prob: jax.Array


class Estimators(NamedTuple):
    """What `estimate` keeps from one epoch to the next."""

    critics: Critic  # The reward's and the cost's, stacked so that their fit compiles once.
    window: CostWindow


class Estimates(NamedTuple):
    """What a policy step is based on. The advantages are flat, [samples]."""

    samples: Samples
    reward_advantage: jax.Array  # Standardised.
    cost_advantage: jax.Array  # Only centred, so it keeps the cost's units.
    mean_cost: jax.Array
    actions: jax.Array | float = math.inf  # In an episode.
    metrics: Metrics = {}  # The mean cost, and how well the critics predicted this batch.


def view(policy: Policy, batch: Batch) -> Samples:
    """The steps of `batch`, with time and environments merged into one axis."""
    features = policy.features(flat(batch.obs), flat(batch.budget))
    return Samples(features, flat(batch.action), flat(batch.log_prob))


def init_networks(key: jax.Array, spec: Spec, hyper: OnPolicySettings) -> tuple[Policy, Estimators]:
    """An untrained policy, and critics for reward and for cost."""
    policy_key, critic_key = jax.random.split(key)
    policy = init_policy(policy_key, spec, hyper)
    critic = init_critic(critic_key, policy.feature_size, hyper)
    critics = jax.tree.map(lambda x: jnp.stack([x, x]), critic)
    return policy, Estimators(critics, init_window(hyper.cost_window))


def estimate(
    estimators: Estimators, policy: Policy, batch: Batch, key: jax.Array, hyper: OnPolicySettings
) -> tuple[Estimators, Estimates]:
    """Estimate the advantages and the mean episode cost, and then fit the critics to `batch`."""
    samples = view(policy, batch)

    def fit(pair: tuple[Critic, jax.Array]) -> tuple[Critic, jax.Array, Metrics]:
        return advantages_and_fit(pair[0], policy, samples.features, pair[1], batch, key, hyper)

    signals = jnp.stack([batch.reward, batch.cost])
    critics, (reward, cost), fits = map_pair(fit, (estimators.critics, signals))
    actions = horizon(batch, policy.spec, hyper) / hyper.action_repeat
    window, mean = mean_cost(estimators.window, batch, actions)
    metrics = {"mean_cost": mean} | {name: both[0] for name, both in fits.items()}
    metrics |= {f"cost_{name}": both[1] for name, both in fits.items()}
    estimates = Estimates(samples, standardize(reward), cost - cost.mean(), mean, actions, metrics)
    return Estimators(critics, window), estimates
