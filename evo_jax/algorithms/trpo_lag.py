"""TRPO-Lagrangian (Ray et al., 2019): TRPO on reward less a learned multiple of cost.

Our RCPO searches along its step as TRPO does, so the two differ only in their KL bound.
"""

from evo_jax.algorithms.rcpo import Settings as RcpoSettings
from evo_jax.algorithms.rcpo import init, update

__all__ = ["Settings", "init", "update"]


class Settings(RcpoSettings):
    """TRPO with a multiplier."""

    max_kl = 0.01
