"""The multilayer perceptron of every policy and critic."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

Params = Any
ACTIVATIONS = {"tanh": jnp.tanh, "relu": jax.nn.relu, "silu": jax.nn.silu}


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
