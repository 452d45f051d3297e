"""The distributions of a policy's actions: a Gaussian, or one with discrete choices as well."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.scipy.special import erf, ndtr

_FARTHEST_DRAW = 8.0  # In standard deviations. Its chance, 6e-16, still has a finite gradient.
_FORBIDDEN = -1e30  # The logit of a masked value. Its chance is exactly 0, and 0 times it is too.
# A choice's entropy pulls ever less as it nears certainty, where a Gaussian's pull is constant. So
# it counts for more in a bonus, or a value that is good only later would never be tried again.
_CHOICE_WEIGHT = 4.0


class Gaussian(NamedTuple):
    """A diagonal Gaussian. `mean` is [..., action size], and `log_std` broadcasts against it."""

    mean: jax.Array
    log_std: jax.Array

    def sample(self, noise: jax.Array) -> jax.Array:
        """The action that standard normal `noise` [..., action size] selects."""
        return self.mean + jnp.exp(self.log_std) * noise

    def _log_densities(self, action: jax.Array) -> jax.Array:
        z = (action - self.mean) * jnp.exp(-self.log_std)
        return -(0.5 * z * z + self.log_std + 0.5 * math.log(2 * math.pi))

    def log_prob(self, action: jax.Array) -> jax.Array:
        """The log density [...] of `action` [..., action size]."""
        return self._log_densities(action).sum(axis=-1)

    def clipped_log_prob(self, action: jax.Array) -> jax.Array:
        """The log likelihood [...] of `action` [..., action size] once it is clipped to [-1, 1].

        All draws beyond a bound act alike, so they count as one event. That takes their noise out
        of a policy gradient, and adds no bias (Fujita and Maeda, 2018).
        """
        margin = (jnp.sign(action) * self.mean - 1) * jnp.exp(-self.log_std)
        beyond = jnp.log(ndtr(jnp.maximum(margin, -_FARTHEST_DRAW)))
        return jnp.where(jnp.abs(action) > 1, beyond, self._log_densities(action)).sum(axis=-1)

    def entropy(self) -> jax.Array:
        """The entropy in nats, summed over action dimensions and averaged over samples."""
        return jnp.mean(jnp.sum(self.log_std + 0.5 * math.log(2 * math.pi * math.e), axis=-1))

    def kl(self, other: Any) -> jax.Array:
        """KL(self ‖ other) for each sample."""
        log_ratio = self.log_std - other.log_std
        shift = (self.mean - other.mean) * jnp.exp(-other.log_std)
        return jnp.sum(0.5 * jnp.expm1(2 * log_ratio) - log_ratio + 0.5 * shift**2, axis=-1)

    def mean_kl(self, other: Any) -> jax.Array:
        """KL(self ‖ other), averaged over samples and action dimensions."""
        log_ratio = self.log_std - other.log_std
        shift = (self.mean - other.mean) * jnp.exp(-other.log_std)
        return jnp.mean(0.5 * jnp.expm1(2 * log_ratio) - log_ratio) + 0.5 * jnp.mean(shift**2)

    @property
    def gaussian(self) -> "Gaussian":
        """The part for entries that have an order, which is all of it."""
        return self

    def at(self, rows: Any) -> "Gaussian":
        """The distribution at some `rows` of its samples. They must share one `log_std`."""
        return self._replace(mean=self.mean[rows])

    def spread(self) -> jax.Array:
        """What an entropy bonus rewards: the mean entropy of an entry, up to a constant."""
        return self.log_std.mean()

    def fisher(self, change: "Gaussian") -> "Gaussian":
        """The product of `mean_kl`'s Hessian with a `change` of this distribution's fields."""
        precision = jnp.exp(-2 * self.log_std) / self.mean.size
        return Gaussian(change.mean * precision, 2 * change.log_std / self.log_std.size)

    def metrics(self) -> dict[str, jax.Array]:
        """The mean standard deviation, and the entropy."""
        return {"std": jnp.exp(self.log_std).mean(), "entropy": self.entropy()}


class Mixed(struct.PyTreeNode):
    """Independent choices, beside a Gaussian over any other entries. Its methods are `Gaussian`'s.

    In an action [..., action size], a choice is the index of its value.

    Attributes:
        gaussian: over the entries that are no choices, of which there may be none.
        log_chances: [..., choices, the most values of any]. A value that is masked, or that a
            choice does not have, has no chance.
        is_choice: for each entry of an action.
        greedy: whether `sample` takes each choice's likeliest value, whatever the noise.
    """

    gaussian: Gaussian
    log_chances: jax.Array
    is_choice: tuple[bool, ...] = struct.field(pytree_node=False)
    greedy: bool = struct.field(pytree_node=False, default=False)

    @staticmethod
    def table(logits: jax.Array, mask: jax.Array, counts: tuple[int, ...]) -> jax.Array:
        """`log_chances` from `logits` [..., sum of counts], under a like `mask` or an empty one."""
        exists = np.arange(max(counts)) < np.array(counts)[:, None]
        places = np.cumsum(exists).reshape(exists.shape) - 1
        allowed = exists & (mask[..., places] > 0) if mask.shape[-1] else exists
        # Not even an observation that is NaN may lead to a masked value.
        logits = jnp.where(jnp.abs(logits) < -_FORBIDDEN / 1e10, logits, 0.0)
        return jax.nn.log_softmax(jnp.where(allowed, logits[..., places], _FORBIDDEN))

    def _parts(self, action: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_choice = np.array(self.is_choice)
        return action[..., np.flatnonzero(~is_choice)], action[..., np.flatnonzero(is_choice)]

    @property
    def _values(self) -> np.ndarray:
        return np.arange(self.log_chances.shape[-1], dtype=np.float32)

    def _first(self, flags: jax.Array) -> jax.Array:
        """The first value of each choice whose flag is set, or the number of values if none is."""
        return jnp.where(flags, self._values, len(self._values)).min(axis=-1)

    def _chosen(self, noise: jax.Array) -> jax.Array:
        """Each choice's value for one standard normal number. A noise of 0 gives the likeliest.

        The noise's size becomes a uniform number, which falls on the chances laid end to end with
        the likeliest first.
        """
        highest = self.log_chances.max(axis=-1, keepdims=True)
        likeliest = self._first(self.log_chances >= highest)
        if self.greedy:
            return likeliest
        others = jnp.where(self._values == likeliest[..., None], 0, jnp.exp(self.log_chances))
        beyond = erf(jnp.abs(noise) / math.sqrt(2))[..., None] - jnp.exp(highest)
        ends = others @ np.triu(np.ones((len(self._values),) * 2, np.float32))
        other = self._first((beyond > 0) & (ends > beyond) & (others > 0))
        return jnp.where(other < len(self._values), other, likeliest)

    def sample(self, noise: jax.Array) -> jax.Array:
        ordered, choices = self._parts(noise)
        drawn = jnp.concatenate([self.gaussian.sample(ordered), self._chosen(choices)], -1)
        return drawn[..., np.argsort(np.argsort(self.is_choice, kind="stable"))]

    def _log_chance(self, choices: jax.Array) -> jax.Array:
        return jnp.sum(self.log_chances, (-2, -1), where=choices[..., None] == self._values)

    def log_prob(self, action: jax.Array) -> jax.Array:
        ordered, choices = self._parts(action)
        return self.gaussian.log_prob(ordered) + self._log_chance(choices)

    def clipped_log_prob(self, action: jax.Array) -> jax.Array:
        ordered, choices = self._parts(action)
        return self.gaussian.clipped_log_prob(ordered) + self._log_chance(choices)

    def _expected(self, values: jax.Array) -> jax.Array:
        """The expectation of `values`, summed over the choices."""
        chances = jnp.exp(self.log_chances)
        return jnp.sum(chances * jnp.where(chances > 0, values, 0), axis=(-2, -1))

    def entropy(self) -> jax.Array:
        return self.gaussian.entropy() - self._expected(self.log_chances).mean()

    def kl(self, other: Any) -> jax.Array:
        log_ratio = self.log_chances - other.log_chances
        return self.gaussian.kl(other.gaussian) + self._expected(log_ratio)

    def mean_kl(self, other: Any) -> jax.Array:
        return self.kl(other).mean() / len(self.is_choice)

    def at(self, rows: Any) -> "Mixed":
        return self.replace(gaussian=self.gaussian.at(rows), log_chances=self.log_chances[rows])

    def spread(self) -> jax.Array:
        choices = -self._expected(self.log_chances).mean()
        return (self.gaussian.entropy() + _CHOICE_WEIGHT * choices) / len(self.is_choice)

    def fisher(self, change: "Mixed") -> "Mixed":
        entries, samples = len(self.is_choice), math.prod(self.log_chances.shape[:-2])
        mean = change.gaussian.mean * jnp.exp(-2 * self.gaussian.log_std) / (samples * entries)
        chances = jnp.exp(self.log_chances) * change.log_chances / (samples * entries)
        gaussian = Gaussian(mean, 2 * change.gaussian.log_std / entries)
        return self.replace(gaussian=gaussian, log_chances=chances)

    def metrics(self) -> dict[str, jax.Array]:
        noise = {} if all(self.is_choice) else self.gaussian.metrics()
        return noise | {"entropy": self.entropy()}


Distribution = Gaussian | Mixed
