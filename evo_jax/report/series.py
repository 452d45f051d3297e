"""Sorts runs into tasks, and each task's runs into the series that figures compare."""

import dataclasses
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from evo_jax.config.algorithms import ALGORITHMS
from evo_jax.config.job import INCIDENTAL
from evo_jax.config.resolution import resolve
from evo_jax.runs.stored import StoredRun

_NO_EFFECT = ("seeds", *INCIDENTAL)


@dataclasses.dataclass
class Series:
    """Runs that differ only in their seeds."""

    runs: list[StoredRun]
    label: str = ""
    method: str = ""  # A name that holds across tasks.
    family: str = ""  # The label without the violation target.

    @property
    def first(self) -> StoredRun:
        return self.runs[0]

    @property
    def seeds(self) -> list[int]:
        return [seed for run in self.runs for seed in run.job.seeds]

    @property
    def steps(self) -> int:
        return min(int(run.metrics["steps"].max()) for run in self.runs)

    @property
    def identity(self) -> dict[str, Any]:
        """The first columns of a table's row."""
        run = self.first
        return {"task": run.job.env, "run": self.label, "backend": run.backend, "steps": self.steps}

    def table(self, name: str) -> pd.DataFrame:
        return pd.concat([getattr(run, name) for run in self.runs], ignore_index=True)


def _settings(run: StoredRun) -> dict[str, Any]:
    return {name: value for name, value in run.job.settings().items() if name not in _NO_EFFECT}


def _changes(run: StoredRun) -> dict[str, Any]:
    """The settings that are not the defaults of the run's algorithm and preset."""
    job = run.job
    given = {"algo": job.algo, "preset": job.preset, "violation_target": job.violation_target}
    usual = resolve(given if job.algo in ALGORITHMS else {}).settings()
    # What was chosen to suit the task is no change, and the mirror is always shown.
    usual |= {
        name: getattr(job.hyper, name) for name in job.hyper_names if usual.get(name, 0) is None
    }
    usual |= {"algo": job.algo, "preset": "default", "violation_target": None}
    usual["symmetry"] = job.hyper.symmetry
    shown = {"backend": run.backend, "total_steps": f"{job.total_steps:,}"}
    changed = {k: v for k, v in _settings(run).items() if v != usual.get(k) and k != "env"}
    if job.init_from:
        changed["init_from"] = Path(job.init_from).name
    return changed | shown


def _label(series: list[Series]) -> None:
    """Name each series by its algorithm, and by the settings that set it apart."""
    changes = [_changes(one.first) for one in series]
    for one, own in zip(series, changes, strict=True):
        target = own.pop("violation_target", None)
        apart = [f"{k}={v}" for k, v in own.items() if any(other.get(k) != v for other in changes)]
        mirror = ["(mirror)"] if one.first.job.hyper.symmetry else []
        one.family = " ".join([one.first.job.algo, *apart, *mirror])
        aim = [f"violation_target={target}"] if target else []
        one.label = " ".join([one.family, *aim])
        anywhere = [f"{k}={v}" for k, v in own.items() if k not in ("backend", "total_steps")]
        one.method = " ".join([one.first.job.algo, *anywhere, *aim])
    labels = [one.label for one in series]
    for one in series:
        if labels.count(one.label) > 1:
            one.label += f" ({one.first.folder.name})"


def group(runs: list[StoredRun]) -> dict[str, list[Series]]:
    """Each task's series, labelled."""
    tasks: dict[str, list[Series]] = defaultdict(list)
    for run in runs:
        for series in tasks[run.job.env]:
            new_seeds = set(series.seeds).isdisjoint(run.job.seeds)
            if new_seeds and _settings(series.first) == _settings(run):
                series.runs.append(run)
                break
        else:
            tasks[run.job.env].append(Series([run]))
    for task in tasks.values():
        _label(task)
    return dict(tasks)
