"""The generalized Pareto distribution (GPD) and its fit to the tail of a sample."""

from evo_jax.tail.fit import fit_gpd
from evo_jax.tail.gpd import GPD

__all__ = ["GPD", "fit_gpd"]
