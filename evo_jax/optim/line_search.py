"""Backtracking along a proposed step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

_SHRINK = 0.8
_TRIES = 15


def backtrack(
    judge: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
) -> tuple[jax.Array, jax.Array]:
    """The first of the fractions 1, 0.8, 0.8², ... of a step that `judge` accepts.

    `judge` maps a fraction to whether it is acceptable and to a measurement, such as its KL.
    Returns the fraction and its measurement, or zeros if none is accepted.
    """

    def attempt(carry: tuple) -> tuple:
        tries = carry[0]
        fraction = _SHRINK ** tries.astype(float)
        return tries + 1, fraction, *judge(fraction)

    start = (jnp.array(0), jnp.zeros(()), jnp.array(False), jnp.zeros(()))
    _, fraction, accepted, measured = jax.lax.while_loop(
        lambda carry: (carry[0] < _TRIES) & ~carry[2], attempt, start
    )
    return jnp.where(accepted, fraction, 0.0), jnp.where(accepted, measured, 0.0)
