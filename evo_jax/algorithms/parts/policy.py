"""The one kind of policy that training, evaluation and export all act with."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike

from evo_jax.algorithms.parts.networks import Gaussian, Params, apply_mlp, init_mlp
from evo_jax.config.common import CommonSettings
from evo_jax.config.parts import AdvantageSettings
from evo_jax.envs.spec import Spec

FEATURE_CLIP = 5.0
LOG_STD_RANGE = (-5.0, 1.0)
BUDGET_FLOOR = -1.0
# A sensor that is constant in one simulator may carry rounding noise in another.
MIN_OBS_STD = 1e-2
# With `compress_obs`, an observation that varies by less than this is taken to be constant.
_RELATIVE_NOISE, _ABSOLUTE_NOISE = 1e-5, 1e-10
COMPRESSION_SCALE = 3.0  # Standard deviations within which the compression is nearly linear.


class Normalizer(NamedTuple):
    """The running mean and variance [observation size] of `count` observations."""

    count: jax.Array  # type: ignore[assignment]
    mean: jax.Array
    variance: jax.Array

    @property
    def std(self) -> jax.Array:
        return jnp.maximum(jnp.sqrt(self.variance), MIN_OBS_STD)

    def updated(self, obs: jax.Array, weight: ArrayLike = 1.0) -> "Normalizer":
        """Merge in `obs` [n, size], each counted `weight` times, by Chan's formula."""
        added = weight * len(obs)
        count = self.count + added
        new = added / jnp.maximum(count, 1.0)
        average = jnp.full(len(obs), 1 / len(obs))
        # A long sum's rounding would otherwise pass for variation in a constant observation.
        mean = obs[0] + average @ (obs - obs[0])
        shift = mean - self.mean
        variance = (1 - new) * (self.variance + new * shift**2) + new * average @ (obs - mean) ** 2
        return Normalizer(count, self.mean + new * shift, variance)

    def pooled(self) -> "Normalizer":
        """One estimate from these, which are stacked on a first axis and have equal counts."""
        variance = self.variance.mean(axis=0) + self.mean.var(axis=0)
        return Normalizer(self.count[0], self.mean.mean(axis=0), variance)


class Budget(NamedTuple):
    """Saute's remaining safety budget z, which starts each episode at `start`."""

    start: jax.Array
    size: jax.Array
    gamma: jax.Array

    def spend(self, remaining: jax.Array, cost: jax.Array, steps: int = 1) -> jax.Array:
        """z ← (z - cost / b) / γ. A spent budget stays spent, so a floor loses nothing."""
        left = remaining - cost[..., None] / self.size
        return jnp.maximum(left / self.gamma**steps, BUDGET_FLOOR)


def compressed(x: jax.Array, scale: float = COMPRESSION_SCALE) -> jax.Array:
    """Standardised values `x`, with their outliers drawn in: s asinh(x / s), for the `scale` s.

    It is written with a logarithm, which takes half the time of `jnp.arcsinh` on a CPU.
    """
    sign = jnp.where(x < 0, -1.0, 1.0)
    size = jnp.minimum(sign * x / scale, 1e18)  # Its square must be finite.
    return scale * sign * jnp.log(size + jnp.sqrt(size * size + 1))


def whole_network(params: Params) -> Params:
    """The network in a policy's `params`, with any dial's weights as those of its last input."""
    network = params["network"]
    if "dial" not in params:
        return network
    first = network["hidden_0"]
    kernel = jnp.concatenate([first["kernel"], params["dial"][None]])
    return network | {"hidden_0": first | {"kernel": kernel}}


class Policy(struct.PyTreeNode):
    """A Gaussian over actions, which are clipped, or squashed by tanh, into the task's range.

    Beside the observation, the network may see a context [..., 1], which its methods call `budget`.
    That is Saute's remaining budget, or an environment's position on the dial of a target learner.

    Attributes:
        params: the `network`; a state-independent `log_std`, unless the policy is squashed; and for
            a policy with a dial, the `dial`'s weights into the first layer.
        normalizer: the observations' statistics, or None to leave them as they are.
        budget: how a budget is spent, or None for a policy that tracks none.
    """

    params: Params
    normalizer: Normalizer | None
    budget: Budget | None
    spec: Spec = struct.field(pytree_node=False)
    activation: str = struct.field(pytree_node=False, default="tanh")
    compresses: bool = struct.field(pytree_node=False, default=False)

    @property
    def squashed(self) -> bool:
        """Whether actions pass through tanh, with a standard deviation that the network gives."""
        return "log_std" not in self.params

    @property
    def has_dial(self) -> bool:
        """Whether this is a range of policies, from bold at position -1 to careful at 1."""
        return "dial" in self.params

    @property
    def kind(self) -> dict[str, bool]:
        """What a run stores of the policy's form, to load it without its algorithm."""
        return {"squashed": self.squashed, "budget": self.budget is not None, "dial": self.has_dial}

    @property
    def obs_scale(self) -> jax.Array:
        """What each centred observation is multiplied by, [observation size]."""
        assert self.normalizer is not None
        if not self.compresses:
            return 1 / self.normalizer.std
        std = jnp.sqrt(self.normalizer.variance)
        varies = std > _RELATIVE_NOISE * jnp.abs(self.normalizer.mean) + _ABSOLUTE_NOISE
        return varies / jnp.where(varies, std, 1.0)

    def canonical(self, obs: jax.Array) -> jax.Array:
        """`obs` on the side of the task's mirror that the network knows."""
        if (symmetry := self.spec.symmetry) is None:
            return obs
        return jnp.where(symmetry.reflects(obs), symmetry.observation(obs), obs)

    def features(self, obs: jax.Array, budget: jax.Array | None = None) -> jax.Array:
        """The network's input [..., feature size] for `obs` [..., observation size]."""
        obs = self.canonical(obs)
        if self.normalizer is not None:
            obs = (obs - self.normalizer.mean) * self.obs_scale
            obs = compressed(obs) if self.compresses else jnp.clip(obs, -FEATURE_CLIP, FEATURE_CLIP)
        if budget is None or self.feature_size == self.spec.observation_size:
            return obs
        return jnp.concatenate([obs, budget], -1)

    def gaussian(self, features: jax.Array, params: Params = None) -> Gaussian:
        """The distribution of actions [..., action size] at `features`, or under other `params`."""
        params = self.params if params is None else params
        output = apply_mlp(whole_network(params), features, self.activation)
        if "log_std" in params:
            return Gaussian(output, params["log_std"])
        mean, log_std = jnp.split(output, 2, axis=-1)
        return Gaussian(mean, jnp.clip(log_std, *LOG_STD_RANGE))

    def distribution(self, obs: jax.Array, budget: jax.Array | None = None) -> Gaussian:
        """The distribution of actions at `obs` [..., observation size], before `to_task`."""
        return self.gaussian(self.features(obs, budget))

    def to_task(self, action: jax.Array, obs: jax.Array | None = None) -> jax.Array:
        """An action that was drawn at `obs`, in the task's own frame, units and range."""
        if (symmetry := self.spec.symmetry) is not None:
            action = jnp.where(symmetry.reflects(obs), symmetry.action(action), action)
        low, high = np.array(self.spec.action_low), np.array(self.spec.action_high)
        unit = jnp.tanh(action) if self.squashed else action
        return jnp.clip((high + low) / 2 + (high - low) / 2 * unit, low, high)

    def full_budget(self, shape: tuple[int, ...]) -> jax.Array:
        """The first context [*shape, 0 or 1]. A dial's positions are spread along the last axis."""
        if self.has_dial:
            return jnp.broadcast_to(jnp.linspace(-1, 1, 2 * shape[-1] + 1)[1::2, None], (*shape, 1))
        if self.budget is None:
            return jnp.zeros((*shape, 0))
        return jnp.full((*shape, 1), self.budget.start)

    def spend(self, remaining: jax.Array, cost: jax.Array, steps: int = 1) -> jax.Array:
        """The context [..., 0 or 1] after `steps` steps whose costs add up to `cost` [...]."""
        return remaining if self.budget is None else self.budget.spend(remaining, cost, steps)

    def observed(self, obs: jax.Array, weight: ArrayLike = 1.0) -> "Policy":
        """The policy with `obs` [n, size] merged into its statistics."""
        if self.normalizer is None:
            return self
        return self.replace(normalizer=self.normalizer.updated(self.canonical(obs), weight))

    @property
    def feature_size(self) -> int:
        """The length of the network's input."""
        return self.spec.observation_size + (self.budget is not None or self.has_dial)

    def with_dial(self) -> "Policy":
        """This policy with a dial, whose positions all act alike at first."""
        dial = jnp.zeros_like(self.params["network"]["hidden_0"]["bias"])
        return self.replace(params=self.params | {"dial": dial})


def noise_metrics(log_std: jax.Array) -> dict[str, jax.Array]:
    """The mean standard deviation and the entropy of a policy with `log_std` [..., action size]."""
    return {"std": jnp.exp(log_std).mean(), "entropy": Gaussian(0 * log_std, log_std).entropy()}


def init_policy(
    key: jax.Array,
    spec: Spec,
    hyper: CommonSettings,
    budget: Budget | None = None,
    squashed: bool = False,
) -> Policy:
    """An untrained policy. Unless it is `squashed`, `hyper` must have an `initial_std`."""
    size = spec.observation_size
    statistics = Normalizer(jnp.zeros(()), jnp.zeros(size), jnp.ones(size))
    normalizer = statistics if hyper.normalize_obs else None
    spec = spec if hyper.symmetry else dataclasses.replace(spec, symmetry=None)
    policy = Policy({}, normalizer, budget, spec, hyper.activation, hyper.compress_obs)
    outputs = spec.action_size * (2 if squashed else 1)
    params = {"network": init_mlp(key, policy.feature_size, hyper.hidden_sizes, outputs, 0.01)}
    if not squashed:
        log_std = jnp.log(cast(AdvantageSettings, hyper).initial_std)
        params["log_std"] = jnp.zeros(spec.action_size) + log_std
    return policy.replace(params=params)
