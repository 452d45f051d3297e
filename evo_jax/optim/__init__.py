"""Trust-region optimisation on flat parameter vectors. Knows nothing of tasks."""

from evo_jax.optim.constrained import constrained_step

__all__ = ["constrained_step"]
