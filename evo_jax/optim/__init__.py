"""Trust-region optimisation on flat parameter vectors, independent of tasks and networks."""

from evo_jax.optim.constrained import constrained_step

__all__ = ["constrained_step"]
