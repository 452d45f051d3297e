"""The first half of a constrained on-policy update: advantages, critics and the mean cost."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch, Metrics, cost_unit, flat, horizon
from evo_jax.algorithms.common.on_policy.critic import (
    Critic,
    advantages_and_fit,
    init_critic,
    standardize,
)
from evo_jax.algorithms.common.policy import Policy, init_policy
from evo_jax.algorithms.common.recent import CostWindow, init_window, mean_cost
from evo_jax.algorithms.common.sharing import map_pair
from evo_jax.envs.spec import Spec
from evo_jax.settings.parts import OnPolicySettings


class Samples(NamedTuple):
    """The steps of a batch as the policy's network sees them. Each field is [samples, ...]."""

    features: jax.Array
    action: jax.Array
    log_prob: jax.Array


class Estimators(NamedTuple):
    """What `estimate` keeps from one epoch to the next."""

    critics: Critic  # The reward's and the cost's, stacked so that their fit compiles once.
    window: CostWindow


class Estimates(NamedTuple):
    """The inputs of a policy step. The advantages are [samples]."""

    samples: Samples
    reward_advantage: jax.Array  # Standardised.
    cost_advantage: jax.Array  # Only centred, so it keeps the cost's units.
    mean_cost: jax.Array  # J, the mean undiscounted cost of recent episodes.
    actions: jax.Array | float = math.inf  # The number of actions in an episode.
    metrics: Metrics = {}  # The mean cost, and how well the critics predicted this batch.
    cost_unit: jax.Array | float = 1.0  # As in `Batch`.

    @property
    def unit_cost_advantage(self) -> jax.Array:
        """The cost's advantage in steps of typical cost, which can be weighed against reward's."""
        return self.cost_advantage / self.cost_unit


def view(policy: Policy, batch: Batch) -> Samples:
    """Return the steps of `batch` as `policy` sees them, with time and environments merged."""
    features = policy.features(flat(batch.obs), flat(batch.context))
    return Samples(features, flat(batch.action), flat(batch.log_prob))


def init_networks(key: jax.Array, spec: Spec, hyper: OnPolicySettings) -> tuple[Policy, Estimators]:
    """Return an untrained policy, and untrained reward and cost critics with an empty window."""
    policy_key, critic_key = jax.random.split(key)
    policy = init_policy(policy_key, spec, hyper)
    critic = init_critic(critic_key, policy.feature_size, hyper)
    critics = jax.tree.map(lambda x: jnp.stack([x, x]), critic)
    return policy, Estimators(critics, init_window(hyper.cost_window))


def estimate(
    estimators: Estimators, policy: Policy, batch: Batch, key: jax.Array, hyper: OnPolicySettings
) -> tuple[Estimators, Estimates]:
    """Estimate the advantages and the mean episode cost, and fit the critics to `batch`.

    `policy` is the one that collected the batch, and `key` orders the critics' minibatches. Returns
    the updated estimators, and estimates that use the critics from before the fit.
    """
    samples = view(policy, batch)

    def fit(pair: tuple[Critic, jax.Array]) -> tuple[Critic, jax.Array, Metrics]:
        critic, signal = pair
        return advantages_and_fit(critic, policy, samples.features, signal, batch, key, hyper)

    signals = jnp.stack([batch.reward, batch.cost])
    critics, (reward, cost), fits = map_pair(fit, (estimators.critics, signals))
    actions = horizon(batch, policy.spec, hyper) / hyper.action_repeat
    window, mean = mean_cost(estimators.window, batch, actions)
    metrics = {"mean_cost": mean} | {name: both[0] for name, both in fits.items()}
    metrics |= {f"cost_{name}": both[1] for name, both in fits.items()}
    advantages = standardize(reward), cost - cost.mean()
    estimates = Estimates(samples, *advantages, mean, actions, metrics, cost_unit(batch))
    return Estimators(critics, window), estimates
