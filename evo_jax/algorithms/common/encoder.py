"""Turns a policy's input into features: what is measured is standardised, and flags follow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from evo_jax.envs.memory import one_hot_choices
from evo_jax.envs.spec import Spec

FEATURE_CLIP = 5.0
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

    def scale(self, compresses: bool) -> jax.Array:
        """What each centred entry is multiplied by, [size]."""
        if not compresses:
            return 1 / self.std
        std = jnp.sqrt(self.variance)
        varies = std > _RELATIVE_NOISE * jnp.abs(self.mean) + _ABSOLUTE_NOISE
        return varies / jnp.where(varies, std, 1.0)

    def standardized(self, x: jax.Array, compresses: bool) -> jax.Array:
        """`x` [..., size] in standard deviations, with outliers compressed or else clipped."""
        x = (x - self.mean) * self.scale(compresses)
        return compressed(x) if compresses else jnp.clip(x, -FEATURE_CLIP, FEATURE_CLIP)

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


def compressed(x: jax.Array, scale: float = COMPRESSION_SCALE) -> jax.Array:
    """Standardised values `x`, with their outliers drawn in: s asinh(x / s), for the `scale` s.

    It is written with a logarithm, which takes half the time of `jnp.arcsinh` on a CPU.
    """
    sign = jnp.where(x < 0, -1.0, 1.0)
    size = jnp.minimum(sign * x / scale, 1e18)  # Its square must be finite.
    return scale * sign * jnp.log(size + jnp.sqrt(size * size + 1))


def measured_size(spec: Spec) -> int:
    """The length of what `measured` returns."""
    proposed = int(np.sum(~spec.is_choice)) if spec.correction else 0
    return spec.observation_size + proposed + spec.memory_size


def measured(spec: Spec, inputs: jax.Array) -> jax.Array:
    """What is standardised: the observation, a controller's ordered actions, and the memory.

    The observation is first reflected to the side of any mirror that the network knows.
    """
    if (symmetry := spec.symmetry) is not None:
        inputs = jnp.where(symmetry.reflects(inputs), symmetry.observation(inputs), inputs)
    if not (spec.masked or spec.correction):
        return inputs
    obs, _, proposal, memory = spec.split(inputs)
    ordered = proposal[..., np.flatnonzero(~spec.is_choice)] if spec.correction else proposal
    return jnp.concatenate([obs, ordered, memory], -1)


def flags_size(spec: Spec) -> int:
    """The length of all that `flags` returns."""
    return sum(spec.choice_counts) * (spec.masked + bool(spec.correction))


def flags(spec: Spec, inputs: jax.Array) -> list[jax.Array]:
    """What is passed on as it is: any mask, and then a controller's choices, one-hot."""
    _, mask, proposal, _ = spec.split(inputs)
    proposed = [one_hot_choices(spec, proposal)] if spec.correction and spec.choice_counts else []
    return [mask] * spec.masked + proposed


def flags_among(spec: Spec, features: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mask and the controller's choices within `features`. Either may be empty."""
    own = features[..., measured_size(spec) : measured_size(spec) + flags_size(spec)]
    return own[..., : spec.input_sizes.mask], own[..., spec.input_sizes.mask :]
