"""Reads a run's folder back."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from evo_jax.algorithms.common.budget import Budget
from evo_jax.algorithms.common.policy import Policy, init_policy
from evo_jax.algorithms.targets.dial import UNCHOSEN, at_positions
from evo_jax.controllers.traced import policy_sha256
from evo_jax.errors import InputError
from evo_jax.files import open_text
from evo_jax.jobs.resolution import assemble, parse, with_env_unread
from evo_jax.logs import log
from evo_jax.precision import in_float32
from evo_jax.storage import checkpoints
from evo_jax.storage.folder import SUMMARY, read_config, read_summary, stored_spec
from evo_jax.storage.records import EPISODES, METRICS, whole_lines
from evo_jax.training.learners import learner_shapes
from evo_jax.violations import violates

_FINAL_SHARE = 0.2
_PROBE_TOLERANCE = 1e-3  # Of its largest value. Another machine rounds differently.


def outcomes(episodes: pd.DataFrame) -> dict[str, Any]:
    """The mean return, cost and violation rate of rows of episodes.csv, and their number."""
    columns = {"return": "return", "cost": "cost", "violation_rate": "violation"}
    means = {k: float(episodes[v].mean()) if len(episodes) else None for k, v in columns.items()}
    return means | {"episodes": len(episodes)}


class StoredRun:
    """A run's settings, tables and policies. Each is read when it is first asked for.

    Without `with_summary`, any summary is ignored, and the newest checkpoint is the run's.
    """

    def __init__(self, folder: Path, with_summary: bool = True) -> None:
        self.folder, self._with_summary = folder, with_summary
        self.job, self.backend, spec = read_config(folder)
        self.spec = stored_spec(folder, spec)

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
        """A row for each seed and epoch."""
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
        """The metrics of the last fifth of training."""
        return self._last_fifth(self.metrics)

    @property
    def final_episodes(self) -> pd.DataFrame:
        """The episodes of the last fifth of training."""
        return self._last_fifth(self.episodes)

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """Empty until the run has finished."""
        path = self.folder / SUMMARY
        return read_summary(self.folder) if self._with_summary and path.exists() else {}

    @functools.cached_property
    def checkpoint(self) -> checkpoints.Checkpoint:
        """The one that the summary describes, or in a run without a summary the newest."""
        steps = self.summary.get("steps")
        epoch = steps // self.job.hyper.steps_per_epoch if isinstance(steps, int) else None
        saved = checkpoints.load(self.folder, epoch)
        if epoch and (saved is None or saved.epoch != epoch):
            lost = f"{checkpoints.path_of(self.folder, epoch)} is missing or damaged"
            if self.summary.get("verdict"):
                raise InputError(
                    f"{lost}, and the verdict is about no other policy. Restore it from a copy, or "
                    "--resume from an earlier checkpoint."
                )
            log.warning("%s, so the summary does not describe this policy.", lost)
        if saved is None:
            raise InputError(f"{self.folder} has no checkpoint yet. Let it train, or --resume it.")
        return saved

    @functools.cached_property
    def trained_policies(self) -> Policy:
        """All seeds' policies as they trained, stacked. No algorithm's code is needed."""
        kind, count = self.checkpoint.policy_kind, len(self.job.seeds)
        budget = Budget._make([np.float32(0)] * 3) if kind["budget"] else None

        def untrained() -> Policy:
            key = jax.random.PRNGKey(0)
            policy = init_policy(key, self.spec, self.job.hyper, budget, kind["squashed"])
            return policy.with_dial() if kind["dial"] else policy

        shapes = jax.eval_shape(untrained)
        stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), shapes)
        if own := shapes.own_network:
            self._check_network(np.asarray(in_float32(own.probe)(shapes.params["own_network"])))
        return self.checkpoint.fill(stacked, checkpoints.POLICY)

    def _check_network(self, probe: np.ndarray) -> None:
        """Refuse a user's network whose `probe` is not what it was in training."""
        stored = self.checkpoint.arrays.get(f"{checkpoints.POLICY}probe", np.zeros(1))[0]
        tolerance = _PROBE_TOLERANCE * np.abs(stored).max()
        if stored.shape != probe.shape or not np.allclose(stored, probe, 0, tolerance, True):
            raise InputError(
                f"the network {self.job.hyper.network} computes something else than it did when "
                f"{self.folder} was trained. Undo the change to its code, or train again."
            )

    @property
    def positions(self) -> np.ndarray:
        """Each seed's chosen position on its dial, [seeds]."""
        chosen = [seed["position"] for seed in self.summary.get("dial") or []]
        if not chosen:
            log.warning(
                "%s has no verdict yet, so its policy is not chosen for the target.", self.folder
            )
        return np.array(chosen or [UNCHOSEN] * len(self.job.seeds))

    @functools.cached_property
    def policies(self) -> Policy:
        """All seeds' policies as they are judged, loaded and exported, stacked."""
        trained = self.trained_policies
        return at_positions(trained, self.positions) if trained.has_dial else trained

    def index(self, seed: int) -> int:
        """The place of `seed` along the seeds' axis."""
        if seed not in self.job.seeds:
            listed = ", ".join(map(str, self.job.seeds))
            raise InputError(f"{self.folder} has no seed {seed}. Its seeds are: {listed}.")
        return self.job.seeds.index(seed)

    def _of_seed(self, policies: Policy, seed: int | None) -> Policy:
        index = 0 if seed is None else self.index(seed)
        return jax.tree.map(lambda x: x[index], policies)

    def trained_policy(self, seed: int | None) -> Policy:
        """One seed's policy as it trained; by default the first's."""
        return self._of_seed(self.trained_policies, seed)

    def state(self, seed: int | None) -> Any:
        """One seed's state of the algorithm; by default the first's. This needs its code."""
        job = assemble(parse(with_env_unread(self.job.settings())))
        stacked = jax.tree.map(
            lambda x: np.zeros((len(job.seeds), *x.shape), x.dtype), learner_shapes(job, self.spec)
        )
        if stacked.policy.kind != self.checkpoint.policy_kind:
            raise InputError(f"{self.folder} has an earlier form of {job.algo}. --resume it first.")
        states = self.checkpoint.fill(stacked, "learner-")
        return jax.tree.map(jax.numpy.asarray, self._of_seed(states, seed))

    def seed_verdict(self, seed: int | None) -> dict[str, Any]:
        """One seed's entry in the run's verdict, which is empty if there is none."""
        entries = (self.summary.get("verdict") or {}).get("seeds", [])
        seed = self.job.seeds[0] if seed is None else seed
        return next((entry for entry in entries if entry["seed"] == seed), {})

    def policy(self, seed: int | None) -> Policy:
        """One seed's policy; by default the first's. If it has a verdict, it is the one judged."""
        policy = self._of_seed(self.policies, seed)
        policy = policy.replace(passive=self.seed_verdict(seed).get("delivered") == "controller")
        if (judged := self.seed_verdict(seed).get("sha256")) and judged != policy_sha256(policy):
            raise InputError(
                f"the policy in {self.folder} is not the one that its verdict judged. Undo any "
                f"change to its files, or delete {SUMMARY} and --resume to judge it again."
            )
        return policy
