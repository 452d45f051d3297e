"""Roughness: the mean change of a real action in a step, as a share of its range. No JAX."""

import math
from typing import Any

import numpy as np

from evo_jax.envs.spec import UNBOUNDED, Spec
from evo_jax.envs.structure import Leaf, parts

_LEAST_LIMIT, _TIMES_THE_ORIGINAL = 0.02, 2.0
AIMED_SHARE = 0.95  # Of a limit on the roughness, so that other episodes keep it too.


def roughness_limit(asked: float | None, original: float | None) -> float:
    """The most that a result may have, given `--max_roughness` and the `original` controller's."""
    if original is None:
        return asked or 1.0
    return asked or min(max(_TIMES_THE_ORIGINAL * original, _LEAST_LIMIT), 1.0)


def move_weights(spec: Spec) -> np.ndarray:
    """What each entry of a flat action's change counts for. Whole numbers count for nothing."""
    is_real = ~spec.is_whole
    spans = np.where(is_real, np.subtract(spec.action_high, spec.action_low), np.inf)
    return 1 / (spans * max(is_real.sum(), 1))


class Moves:
    """Adds up the changes of the real entries of actions in a `space`, if they have a range.

    With a `width`, each action is a batch of so many, and each has a sum of its own.
    """

    def __init__(self, space: Any, width: int | None = None) -> None:
        self._parts, count, self._shape = [], 0, (width, -1) if width else (-1,)
        for path, part in parts(space):
            if hasattr(part, "low") and part.dtype.kind == "f":
                spans = np.ravel(np.subtract(part.high / 2, part.low / 2, dtype=float)) * 2
                has_range = (spans > 0) & (spans < UNBOUNDED)
                self._parts.append((Leaf(path, ()), 1 / np.where(has_range, spans, np.inf)))
                count += int(has_range.sum())
        self._count, self._sum, self._last = count, 0.0, list[np.ndarray]()

    def add(self, action: Any, counts: Any = True) -> None:
        now = [np.array(leaf.within(action), float).reshape(self._shape) for leaf, _ in self._parts]
        for new, old, (_, weights) in zip(now, self._last, self._parts, strict=False):
            self._sum += np.abs(new - old).dot(weights) * counts
        self._last = now

    @property
    def total(self) -> Any:
        """The sum over steps of the mean over entries, or NaN if no entry counts."""
        return self._sum / self._count if self._count else math.nan
