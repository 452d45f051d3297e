"""TRPO-Lagrangian (Ray et al., 2019): TRPO on reward less a learned multiple of cost.

Our RCPO searches along its step as TRPO does, so the two differ only in their KL bound.
"""

from evo_jax.algorithms import rcpo
from evo_jax.algorithms.rcpo import init, update
from evo_jax.settings.declarations import settings_class


@settings_class
class Settings(rcpo.Settings):
    """TRPO with a Lagrange multiplier. It is our rcpo with a larger KL bound."""

    max_kl: float = 0.01


__all__ = ["Settings", "init", "update"]
