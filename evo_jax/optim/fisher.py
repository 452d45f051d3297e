"""Fisher-vector products of a diagonal Gaussian, and solves with them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

Operator = Callable[[jax.Array], jax.Array]


def fisher_product(
    gaussian: Callable[[jax.Array], tuple[jax.Array, jax.Array]], params: jax.Array
) -> Operator:
    """v ↦ Hv, for the Hessian H of the KL divergence averaged over samples and dimensions.

    `gaussian` maps the parameters to means [n, d] and log deviations [d]. At the current
    parameters the Hessian is exactly JᵀMJ, with M = 1/σ² for a mean and 2 for a log deviation,
    which needs no second derivative of the network.
    """
    (mean, log_std), push = jax.linearize(gaussian, params)
    pull = jax.linear_transpose(push, params)
    precision = jnp.exp(-2 * log_std) / mean.size

    def product(vector: jax.Array) -> jax.Array:
        mean_change, log_std_change = push(vector)
        return pull((mean_change * precision, 2 * log_std_change / log_std.size))[0]

    return product


def solve(product: Operator, gradient: jax.Array, damping: float, iterations: int) -> jax.Array:
    """(H + damping I)⁻¹ gradient, by conjugate gradient."""
    # At unit length, a vanishing gradient cannot underflow the solver's inner products.
    length = jnp.maximum(jnp.linalg.norm(gradient), 1e-20)
    solution, _ = cg(lambda v: product(v) + damping * v, gradient / length, maxiter=iterations)
    return solution * length
