"""The networks, and the Gaussian that a policy's network describes."""

import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

Params = Any
ACTIVATIONS = {"tanh": jnp.tanh, "relu": jax.nn.relu, "silu": jax.nn.silu}
_FARTHEST_DRAW = 8.0  # In standard deviations. Its chance, 6e-16, still has a finite gradient.


class MLP(nn.Module):
    """A multilayer perceptron. `output_scale` shrinks the last layer's initial weights."""

    hidden_sizes: tuple[int, ...]
    outputs: int
    output_scale: float = 1.0
    activation: str = "tanh"

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        def layer(size: int, name: str, scale: float) -> nn.Dense:
            init = nn.initializers.variance_scaling(scale**2, "fan_in", "uniform")
            return nn.Dense(size, kernel_init=init, param_dtype=jnp.result_type(float), name=name)

        for index, size in enumerate(self.hidden_sizes):
            x = ACTIVATIONS[self.activation](layer(size, f"hidden_{index}", 1.0)(x))
        return layer(self.outputs, "output", self.output_scale)(x)


def init_mlp(
    key: jax.Array, inputs: int, hidden_sizes: tuple[int, ...], outputs: int, scale: float = 1.0
) -> Params:
    """The parameters of an `MLP`, whose last layer starts at `scale` times the usual size."""
    return MLP(hidden_sizes, outputs, scale).init(key, jnp.zeros(inputs))["params"]


def layers(params: Params) -> list[Params]:
    """Each layer's kernel and bias, from input to output."""
    return [params[f"hidden_{index}"] for index in range(len(params) - 1)] + [params["output"]]


def apply_mlp(params: Params, x: jax.Array, activation: str) -> jax.Array:
    """The outputs [..., outputs] for `x` [..., inputs]. The sizes are read from `params`."""
    *hidden_sizes, outputs = (layer["bias"].shape[-1] for layer in layers(params))
    network = MLP(tuple(hidden_sizes), outputs, activation=activation)
    return jnp.asarray(network.apply({"params": params}, x))


@jax.custom_vjp
def _product(x: jax.Array, kernel: jax.Array) -> jax.Array:
    return x @ kernel


def _product_gradients(factors: tuple, gradient: jax.Array) -> tuple[jax.Array, jax.Array]:
    # XLA's fast CPU routine cannot take a transposed left factor, and the usual xᵀ · gradient has
    # one. The barriers make it copy the transpose, and keep it from swapping the factors back.
    (x, kernel), barrier = factors, jax.lax.optimization_barrier
    return gradient @ kernel.T, barrier(barrier(gradient.T) @ x).T


_product.defvjp(lambda x, kernel: (x @ kernel, (x, kernel)), _product_gradients)


def apply_to_minibatch(params: Params, x: jax.Array, activation: str) -> jax.Array:
    """`apply_mlp` for `x` [rows, inputs], with a faster `jax.grad` on a CPU and no `jax.jvp`."""
    *hidden, output = layers(params)
    for layer in hidden:
        x = ACTIVATIONS[activation](_product(x, layer["kernel"]) + layer["bias"])
    return _product(x, output["kernel"]) + output["bias"]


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

    def kl(self, other: "Gaussian") -> jax.Array:
        """KL(self ‖ other) for each sample."""
        log_ratio = self.log_std - other.log_std
        shift = (self.mean - other.mean) * jnp.exp(-other.log_std)
        return jnp.sum(0.5 * jnp.expm1(2 * log_ratio) - log_ratio + 0.5 * shift**2, axis=-1)

    def mean_kl(self, other: "Gaussian") -> jax.Array:
        """KL(self ‖ other), averaged over samples and action dimensions."""
        log_ratio = self.log_std - other.log_std
        shift = (self.mean - other.mean) * jnp.exp(-other.log_std)
        return jnp.mean(0.5 * jnp.expm1(2 * log_ratio) - log_ratio) + 0.5 * jnp.mean(shift**2)
