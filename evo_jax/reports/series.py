"""Sorts runs into tasks, and each task's runs into the series that figures compare."""

import dataclasses
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from evo_jax.algorithms.registry import ALGORITHMS
from evo_jax.jobs.job import INCIDENTAL
from evo_jax.jobs.resolution import resolve
from evo_jax.storage.stored import StoredRun

_NO_EFFECT = ("seeds", *INCIDENTAL)


@dataclasses.dataclass
class Series:
    """Runs that differ only in their seeds. A report shows them as one curve or one row."""

    runs: list[StoredRun]
    label: str = ""  # The name in this task's tables and legends.
    method: str = ""  # A name that identifies the same configuration on other tasks.
    family: str = ""  # The label without the violation target.
    varied: dict[str, Any] = dataclasses.field(default_factory=dict)  # The settings in `family`.

    @property
    def first(self) -> StoredRun:
        """The first run, whose settings stand for all of them."""
        return self.runs[0]

    @property
    def seeds(self) -> list[int]:
        """The seeds of all the runs."""
        return [seed for run in self.runs for seed in run.job.seeds]

    @property
    def steps(self) -> int:
        """The number of training steps that every run has reached."""
        return min(int(run.metrics["steps"].max()) for run in self.runs)

    @property
    def identity(self) -> dict[str, Any]:
        """The columns that identify this series at the start of a table's row."""
        run = self.first
        return {"task": run.job.env, "run": self.label, "backend": run.backend, "steps": self.steps}

    def table(self, name: str) -> pd.DataFrame:
        """Concatenate the runs' tables called `name`, such as "metrics" or "final_episodes"."""
        return pd.concat([getattr(run, name) for run in self.runs], ignore_index=True)


def _settings(run: StoredRun) -> dict[str, Any]:
    return {name: value for name, value in run.job.settings().items() if name not in _NO_EFFECT}


def _changes(run: StoredRun) -> dict[str, Any]:
    """Return the settings that differ from the defaults, plus the back end and the total steps."""
    job = run.job
    given = {"algo": job.algo, "preset": job.preset, "violation_target": job.violation_target}
    defaults = resolve(given if job.algo in ALGORITHMS else {}).settings()
    # A value chosen automatically for the task is not a change. `_label` shows symmetry itself.
    defaults |= {
        name: getattr(job.hyper, name) for name in job.hyper_names if defaults.get(name, 0) is None
    }
    defaults |= {"algo": job.algo, "preset": "default", "violation_target": None}
    defaults["symmetry"] = job.hyper.symmetry
    shown = {"backend": run.backend, "total_steps": f"{job.total_steps:,}"}
    changed = {k: v for k, v in _settings(run).items() if v != defaults.get(k) and k != "env"}
    if job.init_from:
        changed["init_from"] = Path(job.init_from).name
    return changed | shown


def _label(series: list[Series]) -> None:
    """Name each series by its algorithm, and by the settings that set it apart."""
    changes = [_changes(one.first) for one in series]
    targets = [changed.pop("violation_target", None) for changed in changes]
    for one, changed, target in zip(series, changes, targets, strict=True):
        one.varied = {k: v for k, v in changed.items() if any(c.get(k) != v for c in changes)}
        # A setting that another run of this algorithm changes is named at its default too.
        own = _settings(one.first) | {"init_from": None}
        for other, theirs in zip(series, changes, strict=True):
            alike = (other.first.job.algo, other.first.job.preset) == (own["algo"], own["preset"])
            named = (k for k in theirs if alike and k not in changed and own.get(k) is not None)
            one.varied |= {name: own[name] for name in named}
        distinct = [f"{name}={value}" for name, value in sorted(one.varied.items())]
        mirror = ["(mirror)"] if one.first.job.hyper.symmetry else []
        one.family = " ".join([one.first.job.algo, *distinct, *mirror])
        target_label = [f"at {100 * target:g}%"] if target else []
        one.label = " ".join([one.family, *target_label])
        portable = [f"{k}={v}" for k, v in changed.items() if k not in ("backend", "total_steps")]
        one.method = " ".join([one.first.job.algo, *portable, *target_label])
    labels = [one.label for one in series]
    for one in series:
        if labels.count(one.label) > 1:
            one.label += f" ({one.first.folder.name})"


def group(runs: list[StoredRun]) -> dict[str, list[Series]]:
    """Group `runs` into labelled series, and return the list of series for each task.

    A run joins a series if it has the same settings and repeats none of its seeds.
    """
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
