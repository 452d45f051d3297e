"""The generalized Pareto distribution and its fit. Knows nothing of reinforcement learning."""

from evo_jax.tail.fit import fit_gpd
from evo_jax.tail.gpd import GPD

__all__ = ["GPD", "fit_gpd"]
