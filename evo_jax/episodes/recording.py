"""One episode, step by step. Imports no JAX."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from evo_jax.envs.live import leaves
from evo_jax.envs.rules import Rules
from evo_jax.episodes.table import Episodes


def columns(name: str, value: Any) -> dict[str, Any]:
    """A nested value as cells, named such as `obs/position/0`."""
    return {
        "/".join(map(str, (name, *path, *index))): array[index].item()
        for path, array in leaves(value)
        for index in np.ndindex(array.shape)
    }


@dataclasses.dataclass
class Recording:
    """An episode's steps, which are added as it is played."""

    rules: Rules
    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    snapshots: list[Any] = dataclasses.field(default_factory=list)  # Each from before its step.
    episode: Episodes | None = None  # Its row, once it has ended.

    def before_step(self, obs: Any, snapshot: Any) -> None:
        """Begin a row with what the controller sees."""
        self.rows.append({"step": len(self.rows), **columns("obs", obs)})
        self.snapshots.append(snapshot)

    def after_step(self, action: Any, reward: float, cost: Any, info: Mapping[str, Any]) -> None:
        """Complete the row with what the controller did, and what came of it."""
        row, names = self.rows[-1], self.rules.names
        row |= columns("action", action) | {"reward": float(reward)}
        row |= columns("cost", dict(zip(names, cost, strict=True)) if names else np.ravel(cost)[0])
        row |= columns("info", {key: value for key, value in info.items() if key != "cost"})

    @property
    def returns(self) -> np.ndarray:
        """The return after each step, [steps]."""
        return np.cumsum([row["reward"] for row in self.rows])

    @property
    def totals(self) -> np.ndarray:
        """Each cost's total after each step, [steps, costs]."""
        keys = [f"cost/{name}" for name in self.rules.names] or ["cost"]
        costs = np.array([[row[key] for key in keys] for row in self.rows])
        return np.cumsum(self.rules.counted(np, np.where(np.isfinite(costs), costs, 0.0)), axis=0)

    @property
    def costs(self) -> np.ndarray:
        """The episode's one cost after each step, [steps]."""
        return self.rules.single_cost(np, self.totals)

    @property
    def costly(self) -> np.ndarray:
        """A mask [steps] of the steps that raised that cost."""
        return np.diff(self.costs, prepend=0) > 0

    @property
    def diverged(self) -> bool:
        """Whether the simulation blew up on the last step."""
        return self.episode is not None and bool(self.episode.diverged[0])
