"""Backtracking line search along a proposed step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

_SHRINK = 0.8
_TRIES = 15


def backtrack(
    judge: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
) -> tuple[jax.Array, jax.Array]:
    """Find the first of the step fractions 1, 0.8, 0.8², ... that `judge` accepts, in 15 tries.

    Args:
        judge: Maps a fraction to two scalars: whether that fraction of the step is acceptable, and
            a measurement of it, such as its KL divergence.

    Returns:
        The accepted fraction and its measurement. Both are 0 if no fraction is accepted.
    """

    def attempt(carry: tuple) -> tuple:
        tries, *_ = carry
        fraction = _SHRINK ** tries.astype(float)
        return tries + 1, fraction, *judge(fraction)

    def keep_trying(carry: tuple) -> jax.Array:
        tries, _, accepted, _ = carry
        return (tries < _TRIES) & ~accepted

    start = (jnp.array(0), jnp.zeros(()), jnp.array(False), jnp.zeros(()))
    _, fraction, accepted, measured = jax.lax.while_loop(keep_trying, attempt, start)
    return jnp.where(accepted, fraction, 0.0), jnp.where(accepted, measured, 0.0)
