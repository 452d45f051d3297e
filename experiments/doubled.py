"""An ablation of EVO that counts the tail's threshold twice, as the authors' public code does.

That code also takes a percentile as its threshold, never adapts ν, and prioritises by reward
alone. This ablation keeps the paper's method in those respects.
"""

from typing import Any

import jax

from evo_jax import parts
from evo_jax.algorithms import evo


class DoubledThreshold:
    """Keeps twice the mean cost, plus the margin, under the limit."""

    Settings, init = evo.Settings, staticmethod(evo.init)

    def update(
        self, state: Any, batch: parts.Batch, key: jax.Array, progress: jax.Array, hyper: Any
    ) -> tuple[Any, dict[str, Any]]:
        state, estimates, risk = evo.assess(state, batch, key, progress, hyper)
        return evo.improve(state, estimates, risk.threshold + risk.boundary, progress, hyper)
