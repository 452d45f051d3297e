"""What a violation is, in training, evaluation and reports alike. Serves NumPy and JAX."""

from typing import Any

Array = Any

# Each step's cost, their compensated sum and the limit are each rounded to float32 once.
_ROUNDING = 3 * 2.0**-23


def violates(cost: Array, limit: Array, diverged: Array = False) -> Array:
    """Whether an episode's `cost` is above the limit by more than rounding, or it blew up."""
    return (cost - limit > _ROUNDING * limit) | diverged


def shares_used(xp: Any, costs: Array, limits: Any) -> Array:
    """The share of its limit that each of `costs` [..., names] has used. Above 1 it violates.

    Any cost breaks a limit of 0, so its share jumps to 2. From there it rises slowly, so that a
    learner still prefers less of it.
    """
    limits = xp.asarray(limits, costs.dtype)
    over_zero = xp.where(costs > 0, 2 + xp.log1p(xp.maximum(costs, 0)), 0)
    return xp.where(limits > 0, costs / xp.where(limits > 0, limits, 1), over_zero)


def accumulate(total: Array, lost: Array, cost: Array) -> tuple[Array, Array]:
    """Kahan's sum: the new total, and what rounding has `lost` from it.

    A plain float32 sum drifts by more with every step, and can carry an episode over its limit.
    """
    cost = cost + lost
    new = total + cost
    return new, cost - (new - total)
