"""The one kind of policy that training, evaluation and export all act with."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike

from evo_jax.algorithms.parts.networks import Gaussian, Params, apply_mlp, init_mlp
from evo_jax.config.hyper import Hyper
from evo_jax.envs.protocol import Spec

FEATURE_CLIP = 5.0
LOG_STD_RANGE = (-5.0, 1.0)
BUDGET_FLOOR = -1.0
# A sensor that is constant in one simulator may carry rounding noise in another.
_MIN_STD = 1e-2


class Normalizer(NamedTuple):
    """Running statistics of the observations."""

    count: jax.Array  # type: ignore[assignment]
    mean: jax.Array
    variance: jax.Array

    @property
    def std(self) -> jax.Array:
        return jnp.maximum(jnp.sqrt(self.variance), _MIN_STD)

    def updated(self, obs: jax.Array, weight: ArrayLike = 1.0) -> "Normalizer":
        """Merge in `obs` [n, size], each counted `weight` times, by Chan's formula."""
        added = weight * len(obs)
        count = self.count + added
        new = added / jnp.maximum(count, 1.0)
        average = jnp.full(len(obs), 1 / len(obs))
        mean = average @ obs
        shift = mean - self.mean
        variance = (1 - new) * (self.variance + new * shift**2) + new * average @ (obs - mean) ** 2
        return Normalizer(count, self.mean + new * shift, variance)


class Budget(NamedTuple):
    """Saute's remaining safety budget z, which starts each episode at `start`."""

    start: jax.Array
    size: jax.Array
    gamma: jax.Array

    def spend(self, remaining: jax.Array, cost: jax.Array, steps: int = 1) -> jax.Array:
        """z ← (z - cost / b) / γ. A spent budget stays spent, so a floor loses nothing."""
        left = remaining - cost[..., None] / self.size
        return jnp.maximum(left / self.gamma**steps, BUDGET_FLOOR)


class Policy(struct.PyTreeNode):
    """A Gaussian over actions, which are clipped, or squashed by tanh, into the task's range."""

    params: Params
    normalizer: Normalizer | None
    budget: Budget | None
    spec: Spec = struct.field(pytree_node=False)
    activation: str = struct.field(pytree_node=False, default="tanh")

    @property
    def squashed(self) -> bool:
        return "log_std" not in self.params

    def canonical(self, obs: jax.Array) -> jax.Array:
        """`obs` on the side of the task's mirror that the network knows."""
        if (symmetry := self.spec.symmetry) is None:
            return obs
        return jnp.where(symmetry.reflects(obs), symmetry.observation(obs), obs)

    def features(self, obs: jax.Array, budget: jax.Array | None = None) -> jax.Array:
        """The network's input."""
        obs = self.canonical(obs)
        if self.normalizer is not None:
            obs = (obs - self.normalizer.mean) * (1 / self.normalizer.std)
            obs = jnp.clip(obs, -FEATURE_CLIP, FEATURE_CLIP)
        return obs if self.budget is None or budget is None else jnp.concatenate([obs, budget], -1)

    def gaussian(self, features: jax.Array, params: Params = None) -> Gaussian:
        """The distribution at `features`, under other `params` if given.

        The deviation is a parameter if there is one, and otherwise half of the network's output.
        """
        params = self.params if params is None else params
        output = apply_mlp(params["network"], features, self.activation)
        if "log_std" in params:
            return Gaussian(output, params["log_std"])
        mean, log_std = jnp.split(output, 2, axis=-1)
        return Gaussian(mean, jnp.clip(log_std, *LOG_STD_RANGE))

    def distribution(self, obs: jax.Array, budget: jax.Array | None = None) -> Gaussian:
        return self.gaussian(self.features(obs, budget))

    def to_task(self, action: jax.Array, obs: jax.Array | None = None) -> jax.Array:
        """An action that was drawn at `obs`, in the task's own frame, units and range."""
        if (symmetry := self.spec.symmetry) is not None:
            action = jnp.where(symmetry.reflects(obs), symmetry.action(action), action)
        low, high = np.array(self.spec.action_low), np.array(self.spec.action_high)
        unit = jnp.tanh(action) if self.squashed else action
        return jnp.clip((high + low) / 2 + (high - low) / 2 * unit, low, high)

    def full_budget(self, shape: tuple[int, ...]) -> jax.Array:
        if self.budget is None:
            return jnp.zeros((*shape, 0))
        return jnp.full((*shape, 1), self.budget.start)

    def spend(self, remaining: jax.Array, cost: jax.Array, steps: int = 1) -> jax.Array:
        return remaining if self.budget is None else self.budget.spend(remaining, cost, steps)

    def observed(self, obs: jax.Array, weight: ArrayLike = 1.0) -> "Policy":
        """The policy with `obs` [n, size] merged into its statistics."""
        if self.normalizer is None:
            return self
        return self.replace(normalizer=self.normalizer.updated(self.canonical(obs), weight))

    @property
    def feature_size(self) -> int:
        return self.spec.observation_size + (self.budget is not None)


def init_policy(
    key: jax.Array, spec: Spec, hyper: Hyper, budget: Budget | None = None, squashed: bool = False
) -> Policy:
    size = spec.observation_size
    normalizer = Normalizer(jnp.zeros(()), jnp.zeros(size), jnp.ones(size))
    spec = spec if hyper.symmetry else dataclasses.replace(spec, symmetry=None)
    policy = Policy({}, normalizer if hyper.normalize_obs else None, budget, spec, hyper.activation)
    outputs = spec.action_size * (2 if squashed else 1)
    params = {"network": init_mlp(key, policy.feature_size, hyper.hidden_sizes, outputs, 0.01)}
    if not squashed:
        params["log_std"] = jnp.zeros(spec.action_size) + jnp.log(hyper.initial_std)
    return policy.replace(params=params)
