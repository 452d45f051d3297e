"""TRPO-Lagrangian (Ray et al., 2019): TRPO on reward less a learned multiple of cost.

Our RCPO searches along its step as TRPO does, so the two differ only in their KL bound.
"""

from evo_jax.algorithms.rcpo import init, update
from evo_jax.config.baselines import TrpoLagSettings as Settings

__all__ = ["Settings", "init", "update"]
