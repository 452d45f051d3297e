"""Reads a run's folder back."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from evo_jax.algorithms.parts.policy import Budget, Policy, init_policy
from evo_jax.envs.protocol import Spec
from evo_jax.errors import InputError
from evo_jax.files import open_text, read_json
from evo_jax.runs import checkpoints
from evo_jax.runs.folder import SUMMARY, read_config
from evo_jax.runs.records import EPISODES, METRICS, whole_lines
from evo_jax.violations import violates

_FINAL_SHARE = 0.2
_POLICY = "learner-policy-"


class StoredRun:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.job, self.backend, spec = read_config(folder)
        try:
            self.spec = Spec.from_json(spec)
        except (KeyError, TypeError, ValueError):
            raise InputError(f"the spec in {folder}'s config.json is damaged") from None

    def _table(self, name: str) -> pd.DataFrame:
        path = self.folder / name
        if not (lines := sum(1 for _ in whole_lines(path))):
            raise InputError(f"{self.folder} has no {name} yet. Let it train, or --resume it.")
        try:
            with open_text(path) as text:
                table = pd.read_csv(text, nrows=lines - 1, skip_blank_lines=False)
            table = table.dropna(how="all") if table["seed"].hasnans else table
            for column in table.select_dtypes(exclude="number"):
                table[column] = pd.to_numeric(table[column])
            table[["seed", "epoch", "steps", "return", "cost"]]
        except (ValueError, KeyError) as error:
            raise InputError(f"{self.folder / name} is damaged: {error}") from None
        return table

    @functools.cached_property
    def metrics(self) -> pd.DataFrame:
        return self._table(METRICS)

    @functools.cached_property
    def episodes(self) -> pd.DataFrame:
        """Every finished episode, with whether it is a `violation`."""
        table = self._table(EPISODES).astype({"return": float, "cost": float})
        table["diverged"] = table.get("diverged", 0) > 0
        costs = table["cost"].to_numpy("float32")
        violation = violates(costs, self.job.hyper.cost_limit, table["diverged"].to_numpy())
        table["violation"] = violation
        return table

    def _last_fifth(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["epoch"] > (1 - _FINAL_SHARE) * self.metrics["epoch"].max() + 1e-9]

    @property
    def final_metrics(self) -> pd.DataFrame:
        return self._last_fifth(self.metrics)

    @property
    def final_episodes(self) -> pd.DataFrame:
        return self._last_fifth(self.episodes)

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """Empty until the run has finished."""
        return read_json(self.folder / SUMMARY) if (self.folder / SUMMARY).exists() else {}

    @functools.cached_property
    def policies(self) -> Policy:
        """All seeds' policies, stacked, from the newest sound checkpoint."""
        saved = checkpoints.load(self.folder)
        if saved is None:
            raise InputError(f"{self.folder} has no checkpoint yet. Let it train, or --resume it.")
        # The policy's kind is read from the arrays, so no algorithm's code is needed.
        budget = (
            Budget._make([np.float32(0)] * 3) if f"{_POLICY}budget-size" in saved.arrays else None
        )
        squashed = f"{_POLICY}params-log_std" not in saved.arrays
        shapes = jax.eval_shape(
            lambda: init_policy(jax.random.PRNGKey(0), self.spec, self.job.hyper, budget, squashed)
        )
        count = len(self.job.seeds)
        stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), shapes)
        return saved.fill(stacked, _POLICY)

    def index(self, seed: int) -> int:
        if seed not in self.job.seeds:
            listed = ", ".join(map(str, self.job.seeds))
            raise InputError(f"{self.folder} has no seed {seed}. Its seeds are: {listed}.")
        return self.job.seeds.index(seed)

    def policy(self, seed: int | None) -> Policy:
        """One seed's policy; by default the first's."""
        index = 0 if seed is None else self.index(seed)
        return jax.tree.map(lambda x: x[index], self.policies)
