"""Fisher-vector products of a diagonal Gaussian, and solves with them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

Operator = Callable[[jax.Array], jax.Array]
_BLOCK_ROWS = 1000


def blocks(inputs: jax.Array) -> jax.Array:
    """On a CPU, equal blocks whose products stay in the cache. Elsewhere, one."""
    most = len(inputs) // _BLOCK_ROWS if jax.default_backend() == "cpu" else 1
    count = next((n for n in range(most, 1, -1) if len(inputs) % n == 0), 1)
    return inputs.reshape(count, -1, *inputs.shape[1:])


def fisher_product(
    gaussian: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]],
    params: jax.Array,
    inputs: jax.Array,
) -> Operator:
    """v ↦ Hv, for the Hessian H of the KL divergence averaged over samples and dimensions.

    `gaussian` maps the parameters and n inputs to means [n, d] and log deviations [d]. At the
    current parameters the Hessian is exactly JᵀMJ, with M = 1/σ² for a mean and 2 for a log
    deviation, which needs no second derivative of the network.
    """
    linearized = jax.lax.map(
        lambda x: jax.linearize(lambda p: gaussian(p, x), params), blocks(inputs)
    )

    def product(vector: jax.Array) -> jax.Array:
        def of_block(block: tuple) -> jax.Array:
            (mean, log_std), push = block
            mean_change, log_std_change = push(vector)
            precision = jnp.exp(-2 * log_std) / mean.size
            weighed = mean_change * precision, 2 * log_std_change / log_std.size
            return jax.linear_transpose(push, params)(weighed)[0]

        return jax.lax.map(of_block, linearized).mean(axis=0)

    return product


def solve(product: Operator, gradient: jax.Array, damping: float, iterations: int) -> jax.Array:
    """(H + damping I)⁻¹ gradient, by conjugate gradient."""
    # At unit length, a vanishing gradient cannot underflow the solver's inner products.
    length = jnp.maximum(jnp.linalg.norm(gradient), 1e-20)
    solution, _ = cg(lambda v: product(v) + damping * v, gradient / length, maxiter=iterations)
    return solution * length
