"""Played episodes, with a row for each. Imports no JAX."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from evo_jax.violations import violates


@dataclasses.dataclass(frozen=True)
class Episodes:
    """Whole episodes. Every field starts with the axis [episodes].

    Below, "costs" is an axis with one entry for each named cost, or one for a single cost.
    """

    ids: np.ndarray
    reset_seeds: np.ndarray
    returns: np.ndarray
    costs: np.ndarray  # With named costs, the largest share of a limit that the episode used.
    lengths: np.ndarray
    diverged: np.ndarray
    terminated: np.ndarray  # The others ran out of time.
    # Of the declared time limit, where that is reached or the episode is truncated. Otherwise -1.
    steps_left: np.ndarray
    totals: np.ndarray  # [episodes, costs]
    highest: np.ndarray  # The highest cost of a step, [episodes, costs].
    lowest: np.ndarray  # The lowest, likewise.
    fingerprints: np.ndarray  # Equal for episodes with the same observations, rewards and costs.
    watched: np.ndarray  # The least, mean and greatest of `Rules.followed`, [episodes, keys, 3].
    groups: np.ndarray  # The value of the key that `--by` names, as text.
    # The numbers and the texts in `info` that were fixed, [episodes, keys]. Others are NaN or "".
    constants: np.ndarray
    labels: np.ndarray
    # The sum of a real action's changes, as shares of its range. NaN where there is none.
    moves: np.ndarray

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Any) -> "Episodes":
        """The episodes that a slice, a mask or an array of indices selects."""
        return Episodes(**{name: column[rows] for name, column in vars(self).items()})

    @property
    def unfinished(self) -> np.ndarray:
        """Which episodes were truncated before a declared time limit that others reached."""
        return (self.steps_left > 0) & (self.steps_left == 0).any()

    @property
    def roughness(self) -> float | None:
        """The mean change of a real action in a step, as a share of its range, if there is one."""
        moves, changes = self.moves.sum(), np.maximum(self.lengths - 1, 0).sum()
        return float(moves / changes) if changes and np.isfinite(moves) else None

    def violations(self, limit: float) -> np.ndarray:
        """Which episodes violate `limit`. One that is unfinished might have, and so counts."""
        return violates(self.costs, limit, self.diverged) | self.unfinished

    def resembles(self, other: "Episodes") -> bool:
        """Whether these are the same episodes, apart from another kind of processor's rounding."""
        ours, theirs = ([one.returns, one.costs, one.lengths] for one in (self, other))
        return np.allclose(ours, theirs, rtol=1e-4, atol=0, equal_nan=True)

    def worst_first(self) -> np.ndarray:
        """The rows in order of falling cost. A blown-up or unfinished episode is the worst.

        Among equal costs, the lower return comes first.
        """
        return np.lexsort((self.returns, -self.costs, ~(self.diverged | self.unfinished)))

    @classmethod
    def from_rows(cls, rows: Sequence[dict[str, Any]]) -> "Episodes":
        """The episodes whose fields `rows` has by name."""
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        columns["labels"] = columns["labels"].astype(str)
        return cls(**columns | {"watched": columns["watched"].reshape(len(rows), -1, 3)})

    def unbatched(self, width: int) -> "Episodes":
        """The episodes of batches of this `width`, of which these rows each hold a whole one."""
        if width == 1:
            return self
        count = len(self) * width
        columns = {
            name: x.reshape(count, *x.shape[2:])
            for name, x in vars(self).items()
            if name != "watched"
        }
        return Episodes(**columns, watched=self.watched.reshape(count, -1, 3))

    @classmethod
    def joined(cls, parts: Sequence["Episodes"]) -> "Episodes":
        """The episodes of one part after another."""
        names = vars(parts[0])
        return cls(**{k: np.concatenate([getattr(part, k) for part in parts]) for k in names})


def group_name(value: Any) -> str:
    """The text that stands for a value of `info`. It is the same for 3 and `np.int64(3)`."""
    return str(value.tolist() if hasattr(value, "tolist") else value)
