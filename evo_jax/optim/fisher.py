"""Fisher-vector products for a policy, and a conjugate gradient solver."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

Operator = Callable[[jax.Array], jax.Array]
_BLOCK_ROWS = 1000


def blocks(inputs: jax.Array) -> jax.Array:
    """Split `inputs` [n, ...] into equal blocks, and return them as [blocks, n / blocks, ...].

    On a CPU the blocks are as small as possible with at least 1000 rows each, so that their matrix
    products stay in the cache. On other devices, or if n has no such divisor, there is one block.
    """
    most = len(inputs) // _BLOCK_ROWS if jax.default_backend() == "cpu" else 1
    count = next((n for n in range(most, 1, -1) if len(inputs) % n == 0), 1)
    return inputs.reshape(count, -1, *inputs.shape[1:])


def fisher_product(
    distribution: Callable[[jax.Array, jax.Array], Any],
    params: jax.Array,
    inputs: jax.Array,
) -> Operator:
    """Build the function v ↦ Hv, where H is the Hessian of the mean KL divergence.

    The mean is over samples and action dimensions. At the current parameters the Hessian is exactly
    JᵀMJ, where J is the Jacobian of `distribution`, and M is diagonal: 1/σ² for a mean, 2 for a
    log standard deviation, and its chance for a log chance. So no second derivative of the network
    is needed.

    Args:
        distribution: Maps the parameters and m inputs to a distribution, whose `fisher` applies M.
        params: The current parameters, [p].
        inputs: The inputs to average over, [n, ...].

    Returns:
        A function from a vector v [p] to Hv [p].
    """
    linearized = jax.lax.map(
        lambda x: jax.linearize(lambda p: distribution(p, x), params), blocks(inputs)
    )

    def product(vector: jax.Array) -> jax.Array:
        def block_product(block: tuple) -> jax.Array:
            current, jvp = block
            return jax.linear_transpose(jvp, params)(current.fisher(jvp(vector)))[0]

        return jax.lax.map(block_product, linearized).mean(axis=0)

    return product


def solve(product: Operator, gradient: jax.Array, damping: float, iterations: int) -> jax.Array:
    """Approximate (H + damping · I)⁻¹ gradient by conjugate gradient.

    Args:
        product: The function v ↦ Hv, such as `fisher_product` returns.
        gradient: The right-hand side, [p].
        damping: Added to the diagonal of H.
        iterations: The maximum number of conjugate gradient iterations.

    Returns:
        The natural gradient, [p].
    """
    # Normalise the gradient, so that a tiny one cannot underflow the solver's inner products.
    length = jnp.maximum(jnp.linalg.norm(gradient), 1e-20)
    solution, _ = cg(lambda v: product(v) + damping * v, gradient / length, maxiter=iterations)
    return solution * length
